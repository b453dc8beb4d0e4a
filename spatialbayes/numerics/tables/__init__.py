"""Interpolants that stand in for costly functions."""
