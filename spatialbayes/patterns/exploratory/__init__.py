"""Summaries of a point pattern that need no model."""
