"""Internal: from MNE objects to arrays."""
