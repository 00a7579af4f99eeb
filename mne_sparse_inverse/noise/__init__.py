"""Internal: how large the noise is, and whitening."""
