"""Tanaka and Nishii's models of forest fraction."""
