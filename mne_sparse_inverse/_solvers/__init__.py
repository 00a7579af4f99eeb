"""The solvers and their dictionaries, which work on arrays and know nothing of MNE.

Each kind of model has a folder: `group_lasso`, `total_variation` and `sbl`. They share
the loop in `working_set`, which decides when to stop, and they all return a `Solution`.
"""
