"""Simulated maps of later land cover, and their evaluation."""
