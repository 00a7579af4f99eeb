"""Changes in the power of a rhythm, from the statistics to the result."""
