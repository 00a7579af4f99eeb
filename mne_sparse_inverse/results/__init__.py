"""Internal: from arrays back to MNE objects."""
