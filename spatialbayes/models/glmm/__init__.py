"""Generalised linear mixed models of one response or several."""
