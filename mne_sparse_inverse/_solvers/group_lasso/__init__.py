"""Sparse-group regression, the convex problem behind MxNE, MCE, TF-MxNE and STS.

The problem is to minimise ``|M - G synthesis(Z)|^2 / 2 + penalty(Z)`` over the
coefficients ``Z``. ``M`` is the whitened data, ``G`` the whitened gain, and ``synthesis``
turns the coefficients of a dictionary in time into time courses. For STS, a "source" in
this package is a patch, its "orientations" are the patch's spatial basis functions, and
an "atom" is a time window.

`penalties` defines the penalty, `regression` the linear model and the tests of
optimality, `solver` the minimisation, and `bias` the reweighting and debiasing that
may follow it. The modules of the methods give the full references to the papers.
"""
