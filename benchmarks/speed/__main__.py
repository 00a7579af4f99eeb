from ..shared.verdicts import main
from . import (
    __doc__,
    batches,
    bayesian,
    defaults,
    extended,
    growth,
    mixed_norms,
    startup,
    studies,
)

CASES = [
    *(defaults.dspm, defaults.many, defaults.published, defaults.rhythms),
    *(mixed_norms.solvers, bayesian.gamma, bayesian.memory),
    *(batches.spikes, batches.workers, startup.imports, startup.template),
    *(extended.algorithms, extended.svb_variants),
    *(growth.growth, growth.groups, studies.bids),
]

if __name__ == "__main__":
    main(__doc__, {case.__name__: case for case in CASES})
