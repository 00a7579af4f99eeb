"""The result of a fit: its record, its conversion to MNE's objects, and its saved format."""
