from ..shared.verdicts import main
from . import (
    __doc__,
    batches,
    bayesian,
    defaults,
    extended,
    mixed_norms,
    startup,
    studies,
)

CASES = [
    *(defaults.dspm, defaults.scaling, defaults.rhythms, defaults.groups),
    *(startup.imports, startup.template),
    *(batches.spikes, batches.workers, studies.bids),
    *(mixed_norms.mxne, mixed_norms.tf, mixed_norms.irtf, mixed_norms.sure),
    *(bayesian.gamma, bayesian.memory),
    *(extended.svb, extended.svb_l1, extended.svb_variants, extended.sts),
]

if __name__ == "__main__":
    main(__doc__, {case.__name__: lambda _, case=case: case() for case in CASES})
