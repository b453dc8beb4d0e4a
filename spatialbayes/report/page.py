"""The HTML report of a fit."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from spatialbayes.criticism import folds, loo
from spatialbayes.data import columns
from spatialbayes.data.geometry import projections
from spatialbayes.errors import FitWarning
from spatialbayes.files import Target
from spatialbayes.inference.posterior import Posterior
from spatialbayes.models import original_units
from spatialbayes.models.kriging.specification import Geostatistical
from spatialbayes.outputs import descriptions
from spatialbayes.report import findings, html, tables
from spatialbayes.report.plots import maps, posterior, scores
from spatialbayes.report.plots.figures import Figure

MOST_SCORED = 20_000_000  # draws times observations; above it a report does not wait for LOO

LOO_METHOD = (
    "Leave-one-out cross-validation used Pareto-smoothed importance sampling (Vehtari et al. 2017) "
    "on the density of each observation given the others (Bürkner et al. 2021), with any latent "
    "effect of its own integrated out."
)
_AT_MEAN = " coef_at_mean is the intercept when the covariates are at their means."
_VARIOGRAM = (
    "The model's semivariogram: the posterior median with 50% and 95% bands. The squares come from "
    "one map, after a least-squares trend has taken part of the field, so they often lie below."
)
_CAPTIONS = {
    "curves": "Posterior medians with 50% and 95% intervals.",
    "effects": "The effect of each covariate with the others held at typical values: "
    "posterior medians with 50% and 95% intervals.",
    "calibration": "Left: a calibrated model stays near zero. Right: how much each "
    "observation sways the fit.",
}


def figures(fit: Posterior) -> dict[str, Figure]:
    """The figures that a report shows, by name."""
    specification, result = fit._specification, {}
    for target in specification.maps:
        predicted = posterior.mapped(fit, target)
        if all(map(maps.drawable, predicted.values())):
            result[target] = posterior.map_figure(predicted)
    sources = {"effects": specification.partial_effects, "curves": specification.curves}
    for name, curves in sources.items():
        if found := curves(fit._draws):
            result[name] = posterior.curves_figure(found)
    if _is_scored(fit):
        result["calibration"] = scores.calibration(fit._pointwise)
    return result


def _is_scored(fit: Posterior) -> bool:
    sizes = fit.idata["posterior"].sizes
    count = sizes["chain"] * sizes["draw"]
    possible = count >= loo.LEAST_DRAWS and not fit._specification.no_loo
    quick = count * len(fit._specification.labels) <= MOST_SCORED
    possible = possible and not original_units.lacks_density(fit._specification)
    return possible and (quick or "_pointwise" in vars(fit))


def write(fit: Posterior, path: Target, pictures: Mapping[str, Figure]) -> None:
    specification, checks = fit._specification, fit.check()
    description, scored = specification.describe(), _is_scored(fit)

    def shown(*names: str) -> list[str]:
        return [html.image(pictures[n], _caption(fit, n)) for n in names if n in pictures]

    variogram = isinstance(specification, Geostatistical)

    doubts = [check.name for check in checks if check.status == "warn"]
    centred = any(name.endswith("coef_at_mean") for name in fit.priors)
    others = [name for name in pictures if name not in (*specification.maps, *_CAPTIONS)]
    sections = {
        "Findings": [html.paragraph(text) for text in findings.paragraphs(fit)]
        + [html.paragraph(findings.CAVEAT, "aside")],
        "Model": [descriptions.equations_html(description)],
        "Data": _data(fit),
        "Priors": [
            html.paragraph(f"In the units of the data.{_AT_MEAN * centred}", "aside"),
            descriptions.pairs_html(fit.priors),
        ],
        "Posterior summary": [
            tables.to_html(fit.summary()),
            html.paragraph(
                "lower and upper bound an equal-tailed 95% interval. ess is the number of "
                "independent draws that the chains are worth, and r_hat is near 1 if they agree.",
                "aside",
            ),
        ],
        "Checks": [checks._repr_html_()],
        "Further results": [
            tables.to_html(table) + html.paragraph(caption, "aside")
            for caption, table in specification.tables(fit._draws).items()
        ],
        "Maps": shown(*specification.maps),
        "Effects": _ratios(fit) + shown("effects", *["curves"] * (not variogram)),
        "Variogram": shown("curves") if variogram else [],
        "Predictive performance": _performance(fit) + shown("calibration") if scored else [],
        "Exploration": [html.image(pictures[n], n.replace("_", " ").capitalize()) for n in others],
    }
    method = (
        f"{description.method}{descriptions.priors_in_words(fit.priors)} The posterior was sampled "
        f"by NUTS (Hoffman and Gelman 2014). {sampling(fit)}"
    )
    failed = ", ".join(check.name for check in checks if check.status == "fail")
    failure = (
        "" if checks.ok else f"This fit failed its checks. Do not rely on it. See {failed} below."
    )
    doubt = f"An approximation is in doubt: {', '.join(doubts)}." if doubts else ""
    parts = [
        html.paragraph(failure, "alert"),
        html.paragraph(doubt, "alert"),
        *(f"<h2>{title}</h2>" + "\n".join(own) for title, own in sections.items() if own),
        html.methods(f"{method} {LOO_METHOD}" if scored else method),
    ]
    html.write(path, specification.title, parts)


def _caption(fit: Posterior, name: str) -> str:
    if name == "curves" and isinstance(fit._specification, Geostatistical):
        return _VARIOGRAM
    if name in _CAPTIONS:
        return _CAPTIONS[name]
    text = f'The target "{name}".'
    if any(scored.target == name for scored in fit._specification.scored):
        text += " This is the expected value, so its sd leaves out the noise of an observation."
    if name.endswith("field"):
        text += " This is the spatial pattern that the other terms leave."
    if name in fit._specification.thresholds:
        text += " The darkest probabilities mark where a 95% interval lies on one side."
    return text


def sampling(fit: Posterior) -> str:
    record, table, sizes = fit._record, fit.summary(), fit.idata["posterior"].sizes
    thinned = f", keeping one iteration in {record['thin']}" if record["thin"] > 1 else ""
    versions = ", ".join(f"{name} {version}" for name, version in record["versions"].items())
    return (
        f"{sizes['chain']} chains gave {sizes['draw']:,} draws each after {record['tune']} of "
        f"warm-up{thinned}, from seed {record['seed']}. In the summary, the largest R-hat was "
        f"{table['r_hat'].max():.3f} and the smallest bulk effective sample size "
        f"{table['ess_bulk'].min():.0f}. Software: {versions}."
    )


def _ratios(fit: Posterior) -> list[str]:
    caption = "Per unit of each term, or against its reference category, with all else held fixed."
    table = fit.effects()
    return [tables.to_html(table), html.paragraph(caption, "aside")] if len(table) else []


def _data(fit: Posterior) -> list[str]:
    specification = fit._specification
    rows = folds.observed_rows(specification)
    crs = projections.crs_of(specification.data)
    described = {}
    distinct = replace(rows, index=np.unique(rows.index))
    responses = [scored.column for scored in specification.scored]
    for name in dict.fromkeys([*responses, *specification.covariates]):
        beside = name in rows.data.variables
        variable = columns.variable(rows.data if beside else specification.data, name)
        by_row = beside and set(variable.dims) <= set(rows.dims)
        values = pd.Series(distinct.times(name) if by_row else variable.values.ravel()).dropna()
        if own := next(
            (s for s in specification.scored if s.column == name and s.bounds is not None), None
        ):
            values = pd.Series(own.y[~own.censored])
        described[name] = {"known": len(values), "distinct": values.nunique()}
        codes = specification.categories and values.isin(specification.categories.values()).all()
        if values.dtype.kind in "biuf" and not codes:
            statistics = values.astype(float).agg(["mean", "std", "min", "max"])
            described[name] |= statistics.rename({"std": "sd"}).to_dict()
    simulated = " The response is simulated." * ("simulated_from" in specification.data.attrs)
    text = f"{len(rows):,} observations, each {specification.unit}."
    sizes = specification.data.sizes
    if points := sum(size for dim, size in sizes.items() if str(dim).split("@")[0] == "point"):
        text = f"{points:,} points. Residuals and scores use {len(rows):,} tiles."
    text += f" Coordinates: {crs.name if crs else 'no CRS'}."
    if censored := sum(int(own.censored.sum()) for own in specification.scored):
        text += f" {censored:,} are censored, and left out of this table."
    return [html.paragraph(text + simulated), tables.to_html(pd.DataFrame(described).T)]


def _performance(fit: Posterior) -> list[str]:
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", FitWarning)
        found = fit._pointwise.loo({})
    held = np.mean(np.abs(fit.loo_pit().values - 0.5) < 0.475)
    coverage = f" 95% intervals hold {held:.1%} of the observations left out."
    return [
        html.paragraph(
            f"Leaving out one observation at a time, the expected log predictive density is "
            f"{found.elpd:.1f} (standard error {found.se:.1f}), with {found.p:.1f} effective "
            f"parameters.{'' if fit._specification.categories else coverage}"
        ),
        *(html.paragraph(str(w.message), "alert") for w in raised if w.category is FitWarning),
        tables.to_html(fit.predictive_checks()),
        html.paragraph(
            "Statistics of the data beside the 95% range of replicates from the model. A p_above "
            "near 0 or 1 marks a feature that the model misses.",
            "aside",
        ),
    ]
