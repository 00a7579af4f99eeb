"""The BIDS app, which fits a BIDS data set and writes a derivatives data set."""
