"""Saving and reading fits: the file format, its checksum, and migration of older files."""
