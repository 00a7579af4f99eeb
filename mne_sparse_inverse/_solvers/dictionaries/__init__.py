"""The dictionaries in which the solvers express activity. They work on arrays only.

In time there are single samples (`frame`), Gabor atoms (`gabor`) and overlapping windows
(`windows`). In space there are patches (`patches`, `tapered`) and graph `wavelets`.
"""
