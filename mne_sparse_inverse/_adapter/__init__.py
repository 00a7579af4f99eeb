"""From MNE objects to arrays."""
