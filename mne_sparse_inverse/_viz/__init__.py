"""Figures, HTML summaries and the methods paragraph of a fit."""
