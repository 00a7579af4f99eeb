"""Internal: what every layer may use."""
