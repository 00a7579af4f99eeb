"""Pictures and pages of a record and its regions."""
