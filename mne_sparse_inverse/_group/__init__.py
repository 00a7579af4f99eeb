"""Group analysis, from the statistics to the result."""
