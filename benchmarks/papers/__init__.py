"""The experiments of the five papers, on the template head."""
