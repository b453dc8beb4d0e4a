"""Numbers as a reader wants them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from spatialbayes.outputs.descriptions import decimals_for

_DECIMALS = {"ess_bulk": 0, "ess_tail": 0, "r_hat": 3, "rank": 0, "n": 0, "known": 0, "missing": 0}
_DECIMALS |= {"p_above": 3, "probability_of_increase": 3}
_SCORE_DECIMALS = dict.fromkeys(("elpd", "elpd_diff", "se", "dse", "p"), 1)
_SCORE_DECIMALS |= {"weight": 2, "p_worse": 2, "coverage": 3}
_POSTERIOR = ("mean", "sd", "median", "lower", "upper")


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """As text. A posterior summary keeps the digits that reach the second of its sd."""
    decimals = _DECIMALS | (_SCORE_DECIMALS if "elpd" in table else {})
    texts = {name: [_text(v, decimals.get(name)) for v in table[name]] for name in table}
    if set(_POSTERIOR) <= set(table):
        with np.errstate(all="ignore"):
            spread = np.minimum(table["sd"], (table["upper"] - table["lower"]) / 3)
            digits = [max(0, int(d)) if d < 9 else None for d in 1 - np.floor(np.log10(spread))]
        for name in _POSTERIOR:
            texts[name] = [_text(v, d) for v, d in zip(table[name], digits, strict=True)]
    elif set(_POSTERIOR[2:]) <= set(table):
        digits = [decimals_for(*ends) for ends in zip(table["lower"], table["upper"], strict=True)]
        for name in _POSTERIOR[2:]:
            texts[name] = [_text(v, d) for v, d in zip(table[name], digits, strict=True)]
    labels = [": ".join(map(str, at)) if isinstance(at, tuple) else str(at) for at in table.index]
    return pd.DataFrame(texts).set_axis(pd.Index(labels, name=table.index.name))


def _text(value: Any, decimals: int | None) -> str:
    if pd.isna(value):
        return ""
    if not isinstance(value, int | float | np.number):
        return str(value)
    value = float(value)
    if decimals is None and 1e4 <= abs(value) < 1e12:
        decimals = 0
    elif abs(value) >= 1e16:  # the last digits would be invented
        decimals = None
    return f"{value:.4g}" if decimals is None else f"{value:z.{decimals}f}"


def to_html(table: pd.DataFrame) -> str:
    text = formatted(table).rename_axis(None).to_html(border=0, classes="numbers")
    return re.sub(r"(?<=\w{12})\[", "<wbr>[", text)  # where a long name may break
