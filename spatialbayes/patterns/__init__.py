"""Point patterns from ``sb.data.pattern``: their intensity, summaries and envelopes."""

from spatialbayes.patterns.bearings import directions
from spatialbayes.patterns.envelopes import envelope
from spatialbayes.patterns.intensities import intensity
from spatialbayes.patterns.summaries import summary

__all__ = ["directions", "envelope", "intensity", "summary"]
