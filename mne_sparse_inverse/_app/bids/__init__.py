"""A BIDS data set in, and a derivatives data set out."""
