"""Bundled real data. ``CREDITS.md`` in this folder gives their sources and licences."""

from spatialbayes.datasets.catalogue import load, path

__all__ = ["load", "path"]
