"""The test and the joint model, on an observation."""

from .._adapter.observation import Observation
from .._utils.typing import Floats
from .artefacts import is_ocular
from .dominant import with_dominant
from .evoked_search import EvokedSearch
from .ocular import EOG
from .search import Response, check_n_regions
from .sources import Dipoles, detect


def find_dipoles(observation: Observation) -> Dipoles:
    """Return what stands out. Fits of the same data by several methods share it."""
    options = observation.options
    level, n_regions = options["level"], options["n_regions"]
    check_n_regions(n_regions, len(observation.stated.whitener))
    eog = EOG([one.evoked for one in observation.recordings], observation.stated.names)

    def is_eyes(response: Response, topography: Floats, beside: Floats) -> bool:
        verdict = eog.verdict(observation.spread_out(response.temporal_filter))
        return is_ocular(observation.scanned[0], topography, verdict, beside)

    def search() -> Dipoles:
        averages, trials = zip(*observation.whitened, strict=True)
        tests = EvokedSearch(averages, trials, level, observation.first)
        dipoles = detect(tests, is_eyes, n_regions)
        if has_null or n_regions not in (None, 1):
            return dipoles
        return with_dominant(dipoles, averages, is_eyes)

    has_null = "trials" in observation.origin or options["noise_span"] is not None
    given = observation.contents, eog.eog, level, n_regions, has_null
    return observation.noise_memo.get("dipoles", search, *given)
