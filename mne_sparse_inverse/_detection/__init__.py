"""The detector: significance tests, the dipole model, artefacts and guidance.

Apart from ``detect``, ``search_space``, ``guidance``, ``competitors`` and ``ocular``, the
modules work on arrays alone. Their "directions" are the axes of a subspace of the whitened
sensor space, which `candidates.field_space` chooses.
"""
