"""Sparse-group regression: MxNE, MCE, TF-MxNE and STS."""
