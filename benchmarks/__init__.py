"""Benchmarks. Run ``python -m benchmarks.speed``, ``.accuracy`` or ``.papers``."""
