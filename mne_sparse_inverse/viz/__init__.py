"""Internal: pictures and pages of a record and its regions."""
