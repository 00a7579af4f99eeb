"""From arrays back to MNE objects."""
