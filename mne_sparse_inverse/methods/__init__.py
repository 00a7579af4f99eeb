"""Internal home of the public methods. Each prepares, solves and wraps."""
