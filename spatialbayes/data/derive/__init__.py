"""Layers computed from other layers."""
