"""Internal: the steps that several methods share."""
