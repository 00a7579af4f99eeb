"""Sets of atoms in time and on the cortex. Arrays only."""
