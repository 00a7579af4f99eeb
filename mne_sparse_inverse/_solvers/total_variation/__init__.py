"""Sparse total variation on a graph: VB-SCCD and SVB-SCCD."""
