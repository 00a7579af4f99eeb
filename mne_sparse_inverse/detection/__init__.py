"""Internal: which sources the data hold: the candidates, the tests and the search."""
