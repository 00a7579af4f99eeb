"""Fast sparse source imaging for MEG and EEG, for MNE-Python.

The public interface is what ``__all__`` lists. The modules ``compat``, ``datasets``,
``metrics`` and ``simulation`` are public too, and every other module is internal.
"""

import lazy_loader

# Each name is imported when it is first used. __init__.pyi lists them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
