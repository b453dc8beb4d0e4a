"""Point patterns, their windows and their covariates."""
