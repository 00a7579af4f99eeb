"""Sparse Bayesian learning over any dictionary."""
