"""Bundled data. ``CREDITS.md`` in this folder gives the sources and licences of the real sets."""

from spatialbayes.datasets.catalogue import load, path

__all__ = ["load", "path"]
