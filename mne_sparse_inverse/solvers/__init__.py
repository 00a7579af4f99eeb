"""Internal: optimisers, and the noise model that tunes them. Arrays only."""
