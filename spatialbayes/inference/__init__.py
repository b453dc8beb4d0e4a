"""Sampling, prediction, simulation and storage."""
