"""Parameters and their priors, as data and as PyMC variables."""
