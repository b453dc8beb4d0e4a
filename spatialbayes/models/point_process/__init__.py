"""Poisson and Gibbs point processes."""
