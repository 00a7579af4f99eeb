"""The ``mne-sparse-inverse`` command, the BIDS app, and reading a saved fit."""
