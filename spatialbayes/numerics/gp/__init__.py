"""Gaussian processes, exact and by Vecchia's approximation."""
