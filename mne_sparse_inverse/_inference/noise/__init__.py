"""How large the noise is, and whitening."""
