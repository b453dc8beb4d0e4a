"""Named checks of a fit, each with advice."""

import html
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialbayes.criticism import model_checks, summaries
from spatialbayes.errors import choose, examples
from spatialbayes.models.base import Specification
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.surfaces import Draws

MOST_R_HAT, LEAST_ESS = 1.01, 400
# Among thousands of units some exceed the usual limits by chance alone.
MOST_FIELD_R_HAT, LEAST_FIELD_ESS = 1.05, 100
_LONGER = "Run longer, for example with draws=4000 and tune=1000."


class Checks:
    """Iterate for each ``name``, ``status``, ``message`` and ``advice``, or index by name.

    A status is ``"pass"``, ``"note"`` (a remark on the model), ``"warn"`` (an approximation is
    in doubt) or ``"fail"`` (the draws cannot be trusted). ``ok`` means that none failed.
    """

    def __init__(self, checks: Sequence[Check]) -> None:
        self._checks = {check.name: check for check in checks}

    @property
    def ok(self) -> bool:
        return all(check.status != "fail" for check in self)

    def __bool__(self) -> bool:
        return self.ok

    def __iter__(self) -> Iterator[Check]:
        return iter(self._checks.values())

    def __getitem__(self, name: str) -> Check:
        return self._checks[choose("check", name, self._checks)]

    def __repr__(self) -> str:
        lines = [f"{c.status.upper():<5} {c.name}: {c.message} {c.advice}" for c in self]
        return "\n".join(textwrap.fill(line, 100, subsequent_indent=" " * 6) for line in lines)

    def _repr_html_(self) -> str:
        rows = [(c.name, c.status, f"{c.message} {c.advice}") for c in self]
        cells = [
            "".join(f'<td style="text-align:left">{html.escape(text)}</td>' for text in row)
            for row in rows
        ]
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"


def run(
    idata: xr.DataTree, specification: Specification, draws: Draws, record: Mapping[str, Any]
) -> Checks:
    own = tuple(parameter.name for parameter in specification.parameters)
    table = summaries.table(idata, specification)
    table = table[table.index.str.startswith(own) | (table["sd"] > 0)]  # a user's constant is fine
    posterior, stats = (idata.children[name].to_dataset() for name in ("posterior", "sample_stats"))
    advice = "Fit again for a full run."
    stopped = Check("interrupted", "fail", "Sampling was stopped early.", advice)
    return Checks(
        [
            *([stopped] if record["interrupted"] else []),
            *_mixing(table),
            *(_field(posterior[effect.name]) for effect in specification.effects),
            *_trajectories(stats, record),
            *specification.checks(draws),
            *model_checks.correlation(specification, draws),
            model_checks.identification(specification, draws),
        ]
    )


def _mixing(table: pd.DataFrame) -> list[Check]:
    r_hat = table["r_hat"].fillna(np.inf).sort_values(ascending=False)
    ess = table[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1).sort_values()
    message = (
        f"The largest R-hat is {r_hat.iloc[0]:.3f} ({r_hat.index[0]}); the limit is {MOST_R_HAT}."
    )
    advice = f"The chains disagree on {examples(r_hat.index[r_hat > MOST_R_HAT])}. {_LONGER}"
    if table["r_hat"].isna().all():
        message, advice = "R-hat cannot be computed.", "Run at least two chains, with more draws."
    return [
        Check.of("r_hat", r_hat.iloc[0] <= MOST_R_HAT, "fail", message, advice),
        Check.of(
            "ess",
            ess.iloc[0] >= LEAST_ESS,
            "fail",
            f"The smallest bulk or tail effective sample size is {ess.iloc[0]:.0f} "
            f"({ess.index[0]}); the limit is {LEAST_ESS}.",
            _LONGER,
        ),
    ]


def _field(field: xr.DataArray) -> Check:
    worst = summaries.worst_units(field)
    r_hat, ess = np.max(worst["r_hat"]), np.min(worst["ess_bulk"])
    return Check.of(
        f"{field.name} mixing",
        bool(r_hat <= MOST_FIELD_R_HAT and ess >= LEAST_FIELD_ESS),
        "fail",
        f"The units that mix worst have R-hat {r_hat:.3f} and bulk ESS {ess:.0f}; the limits are "
        f"{MOST_FIELD_R_HAT} and {LEAST_FIELD_ESS}.",
        _LONGER,
    )


def _trajectories(stats: xr.Dataset, record: Mapping[str, Any]) -> list[Check]:
    total, accept = stats["diverging"].size, record.get("target_accept", 0.8)
    fixed_length = record.get("mindepth", 0) == record.get("maxdepth")
    divergent, cut = int(stats["diverging"].sum()), int(stats["maxdepth_reached"].sum())
    return [
        Check.of(
            "divergences",
            divergent == 0,
            "fail",
            f"{divergent} of {total} draws diverged.",
            f"Part of the posterior may be missed. Fit again with target_accept="
            f"{1 - (1 - accept) / 5:.4g}, or tighten the priors of parameters that the data say "
            "little about.",
        ),
        Check.of(
            "tree depth",
            fixed_length or cut <= 0.01 * total,
            "note",
            f"{cut} of {total} trajectories hit the length limit{', by design' * fixed_length}.",
            "That is slow but not wrong. Look for terms that are nearly collinear.",
        ),
    ]
