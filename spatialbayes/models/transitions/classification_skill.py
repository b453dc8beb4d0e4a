"""How well probabilities tell events from other cases."""

import numpy as np
from scipy import special, stats

from spatialbayes.numerics import Array


def skill(chance: Array, event: Array) -> dict[str, float]:
    """The threshold predicts as many events as occurred. Cases tied at it share the last places."""
    count, events = len(event), int(event.sum())
    counted = {"cells": count, "changed": events}
    if events in (0, count):
        return dict(counted)
    null = -special.xlogy([events, count - events], [events / count, 1 - events / count]).sum()
    with np.errstate(divide="ignore"):
        deviance = -np.log(np.where(event, chance, 1 - chance)).sum()
    threshold = np.sort(chance)[-events]
    above = chance > threshold
    hits = event[above].sum() + (events - above.sum()) * event[chance == threshold].mean()
    wrong = events - hits  # false alarms, and as many misses
    wins = stats.rankdata(chance)[event].sum() - events * (events + 1) / 2
    return counted | {
        "deviance_explained": 1 - deviance / null,
        "threshold": threshold,
        "percent_correct": 100 * (1 - 2 * wrong / count),
        "odds_ratio": hits * (count - events - wrong) / wrong**2 if wrong else np.inf,
        "auc": wins / (events * (count - events)),
    }
