"""Noise, the tests and the joint model. Arrays only."""
