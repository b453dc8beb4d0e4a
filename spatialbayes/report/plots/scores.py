"""Figures of how well a fit predicts."""

import numpy as np
import pandas as pd

from spatialbayes.criticism.loo import Pointwise
from spatialbayes.report.plots.figures import Figure
from spatialbayes.report.plots.maps import literal


def calibration(found: Pointwise) -> Figure:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    count, levels = len(found.pit), np.linspace(0, 1, 201)
    excess = np.searchsorted(np.sort(found.pit), levels, side="right") / count - levels
    band = 1.96 * np.sqrt(levels * (1 - levels) / count)
    left.fill_between(levels, -band, band, color="0.88", label="95% by chance, if independent")
    left.plot(levels, excess, label="observed")
    left.axhline(0, color="0.5", linewidth=0.8)
    left.set(xlabel="LOO-PIT value", ylabel="share at or below it, less that expected")
    left.set_title("Calibration")
    right.plot(found.k, ".", markersize=np.clip(200 / count**0.5, 1.5, 6), rasterized=True)
    right.axhline(found.good_k, color="C3", linewidth=1, label="reliable below")
    right.set(xlabel="observation, in the data's order", ylabel="Pareto k")
    right.set_title("Influence of each observation")
    for axes in (left, right):
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, frameon=False)
    return figure


def differences(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 1.2 + 0.45 * len(table)), layout="constrained")
    axes, rows = figure.subplots(), -np.arange(len(table))
    axes.errorbar(table["elpd_diff"], rows, xerr=2 * table["dse"], fmt="o", capsize=3)
    axes.axvline(0, color="0.6", linewidth=0.8)
    axes.set_yticks(rows, [literal(str(name)) for name in table.index])
    axes.set_xlabel("expected log predictive density, less that of the best fit")
    axes.set_ylim(rows[-1] - 0.6, 0.6)
    return figure
