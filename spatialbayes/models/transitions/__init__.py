"""Probabilities of land-cover change."""
