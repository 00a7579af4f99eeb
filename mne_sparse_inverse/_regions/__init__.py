"""Divide an estimate into regions, each with a position, a p-value, a radius and a name."""
