"""A file for each public method, and the steps that they share."""
