"""A fit on disk: its format, checksum and migrations."""
