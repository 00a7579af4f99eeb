"""Internal: what noise alone would give. Arrays only."""
