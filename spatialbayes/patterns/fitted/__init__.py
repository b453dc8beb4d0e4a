"""Choosing between point process models, and checking one that was fitted."""
