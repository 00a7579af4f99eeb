"""Internal: reading the users' files; saving fits, with checksums and migrations."""
