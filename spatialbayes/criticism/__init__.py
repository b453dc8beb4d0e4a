"""Summaries and checks of a fit."""
