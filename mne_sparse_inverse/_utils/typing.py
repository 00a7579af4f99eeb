"""Type aliases for arrays, which tell the reader what kind of element they hold.

``Floats`` may have any precision. ``Indices`` also stands for boolean masks and for labels.
"""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[Any]
