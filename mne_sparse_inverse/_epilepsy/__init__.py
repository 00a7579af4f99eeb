"""Marked epileptic spikes, from the marks to a fit for each type."""
