"""Internal: the pictures and pages of a fit, which `SparseFit` takes as methods."""
