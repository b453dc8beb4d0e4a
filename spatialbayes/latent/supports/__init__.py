"""How the units of a linear predictor make observations."""
