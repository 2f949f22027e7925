"""Drawing, counting and storing: the Monte Carlo engine."""
