"""Convert MNE's objects to the arrays that the solvers take, and their solutions back."""
