"""Poisson, Gibbs and log-Gaussian Cox point processes."""
