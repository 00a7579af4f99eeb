"""The options that all methods share."""

from typing import Any, TypedDict

from .._detection.search import LEVEL


class Options(TypedDict, total=False):
    """Their docstrings are in `steps.docs`, and their rules in `steps.call`."""

    rank: Any
    weights: Any
    weights_min: float
    labels: Any
    tmin: float | None
    tmax: float | None
    noise_span: tuple[float | None, float | None] | None
    contrast: tuple[str, str] | None
    n_regions: int | None
    level: float
    pick_ori: str | None
    output: str
    verbose: bool | str | int | None


_GIVEN = {"weights_min": 0.0, "level": LEVEL, "output": "stc"}
DEFAULTS: Any = dict.fromkeys(Options.__annotations__) | _GIVEN
