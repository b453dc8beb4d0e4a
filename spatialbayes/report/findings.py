"""What a fit found, in a few plain sentences: which effects are sure, and how much is spatial."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from spatialbayes.criticism import effects, model_checks
from spatialbayes.inference.posterior import Posterior
from spatialbayes.models.base import Specification
from spatialbayes.models.kriging.specification import Geostatistical
from spatialbayes.numerics import Array
from spatialbayes.outputs.descriptions import decimals_for, estimate
from spatialbayes.outputs.surfaces import Draws, chunks, thinned
from spatialbayes.parameters.coefficients import Coefficients

CAVEAT = (
    "Figures are posterior medians with 95% intervals. An effect is stated if its whole interval "
    "points one way. It is an association with the other terms held fixed, not a cause."
)
_MOST_NAMED, _MOST_CURVES = 5, 3
_RATIOS = {"rate ratio": "rate", "odds ratio": "odds"}


def paragraphs(fit: Posterior) -> list[str]:
    specification, draws = fit._specification, fit._draws
    spatial = [
        *specification.findings(draws),
        *_fields(specification, draws),
        *_correlations(specification, draws),
        *_interactions(specification, draws),
    ]
    if not specification.has_spatial_term:
        spatial.append("The model has no spatial term.")
    if any(c.name == model_checks.CORRELATION and c.status != "pass" for c in fit.check()):
        spatial.append("Spatial structure is left in the residuals, so the intervals are in doubt.")
    return [" ".join(own) for own in (_slopes(specification, draws), spatial) if own]


def _blocks(specification: Specification) -> dict[str, Coefficients]:
    """By the prefix that their variables share."""
    found = [own for own in specification.parameters if isinstance(own, Coefficients)]
    return {own.name.removesuffix("coef"): own for own in found}


def _subject(specification: Specification, prefix: str) -> str:
    columns = [scored.column for scored in specification.scored]
    name = prefix.removesuffix("_")
    first = next(iter(columns), "points").removesuffix(" per tile")
    subject = name if name in columns else name.replace("_", " ") or first
    presence = f"{prefix}presence"
    hurdle = f"{presence}_" in _blocks(specification) and not (prefix and presence in columns)
    return "the positive part of " * hurdle + subject


def _listed(names: Sequence[str]) -> str:
    shown = list(names[:_MOST_NAMED])
    shown += [f"{len(names) - _MOST_NAMED} more"] * (len(names) > _MOST_NAMED)
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def _slopes(specification: Specification, draws: Draws) -> list[str]:
    clear, unclear, curves, crossed = [], [], [], False
    blocks, curved = _blocks(specification), set[str]()
    for prefix, own in blocks.items():
        subject, measure = _subject(specification, prefix), specification.measures.get(own.name)
        if specification.ordinal and measure == "odds ratio":
            subject = f"a higher {subject}"
        curves += [re.sub(r"\[\d+\]$", "", term) for term in own.labels if effects.is_curve(term)]
        bent = _parts_of_curves(own)
        curves += bent
        for term in own.labels:
            if term in bent or effects.is_curve(term):
                curved |= own.labels.variables[term]
        for position in effects.slopes(own):
            term, slope = own.labels[position], draws[own.name][:, position]
            if term in bent:
                continue
            crossed |= ":" in re.sub(r"\[.*?\]", "", term)
            low, high = np.quantile(slope, [0.025, 0.975])
            if low <= 0 <= high:
                unclear.append(_level(term) + f" (on {subject})" * (len(blocks) > 1))
                continue
            sd = np.sqrt(own.covariance[position, position])
            words, step = _contrast(term, sd, own.scales[position], own.centres[position])
            sentence = f"{words} goes with {_change(step * slope, measure, subject)}."
            clear.append((abs(np.median(slope)) * sd / own.unit, sentence))
    sentences = [text for _, text in sorted(clear, reverse=True)[:_MOST_NAMED]]
    if len(clear) > _MOST_NAMED:
        sentences.append(f"Those are the largest of {len(clear)} clear effects.")
    if unclear:
        sentences.append(f"The data leave the direction open for {_listed(unclear)}.")
    if crossed:
        sentences.append("A term that also enters an interaction is given where its partner is 0.")
    if curves:
        sentences += _swings(specification, draws, curved)
        sentences.append(f"For {_listed(list(dict.fromkeys(curves)))}, see the curves below.")
    return sentences


def _parts_of_curves(own: Coefficients) -> list[str]:
    """Terms in the same one variable, as x and I(x ** 2). Neither can change without the other."""
    alone = {}
    for term in own.labels.take(effects.slopes(own)):
        if len(names := own.labels.variables[term]) == 1 and term not in own.labels.coded:
            alone[term] = min(names)
    counts = Counter(alone.values())
    return [term for term, name in alone.items() if counts[name] > 1]


def _swings(specification: Specification, draws: Draws, variables: set[str]) -> list[str]:
    """From the lowest point of each fitted curve to its highest, where that rise is clear."""
    found = []
    for curve in specification.partial_effects(draws):
        name, middle = curve.x_label.splitlines()[0], np.median(curve.values, axis=0)
        rise = curve.values[:, middle.argmax()] - curve.values[:, middle.argmin()]
        # The two points were picked from the same draws, so a 95% interval would be too keen.
        if name in variables and curve.x.dtype.kind != "O" and np.quantile(rise, 0.005) > 0:
            decimals = decimals_for(0.0, np.ptp(curve.x))
            low, high = (f"{x:z,.{decimals}f}" for x in curve.x[[middle.argmin(), middle.argmax()]])
            owner, scale = (own.strip() for own in curve.y_label.split("change in", 1))
            scale += f" of {owner.replace('_', ' ')}" * bool(owner)
            text = f"From {name} = {low} to {high}, the {scale} rises by {estimate(rise)}."
            found.append((np.median(rise), text))
    return [text for _, text in sorted(found, reverse=True)[:_MOST_CURVES]]


def _level(term: str) -> str:
    """``C(year)[T.2020]`` as ``year = 2020``. Any other term stays as it is."""
    found = re.fullmatch(r"(?:C\()?([^,:()]+)[^:]*\[T\.([^\]]*)\]", term)
    return f"{found[1]} = {found[2]}" if found else term


def _contrast(term: str, sd: float, scale: float, centre: float) -> tuple[str, float]:
    """A change in a term that its data span, in words and in its own units."""
    if (level := _level(term)) != term:
        return f"Against its reference, {level}", 1.0
    if logged := re.fullmatch(r"log\((\w+)\)", term):
        return f"Twice the {logged[1]}", np.log(2)
    mean = centre or np.sqrt(max(scale**2 - sd**2, 0.0))  # without an intercept none is kept
    if np.isclose(sd**2, mean * (1 - mean), atol=0):
        return f"A rise from 0 to 1 in {term}", 1.0
    step = 10.0 ** np.floor(np.log10(2 * sd or 1.0))
    return f"A rise of {step:,.12g} in {term}", step


def _change(values: Array, measure: str | None, subject: str) -> str:
    if measure is None:
        return f"a change of {estimate(values)} in the linear predictor of {subject}"
    if measure.startswith("difference"):
        root = "the square root of " * measure.endswith("roots")
        return f"a difference of {estimate(values)} in {root}{subject}"
    quantity = _RATIOS.get(measure) or measure.removeprefix("ratio of ").removesuffix("s")
    return f"{estimate(np.exp(values))} times the {quantity} of {subject}"


def _fields(specification: Specification, draws: Draws) -> list[str]:
    sentences, blocks = [], _blocks(specification)
    for prefix, own in blocks.items():
        subject = _subject(specification, prefix)
        if f"{prefix}field_sd" not in draws:
            continue
        if isinstance(specification, Geostatistical):
            field, noise = (draws[f"{prefix}{name}_sd"] ** 2 for name in ("field", "noise"))
            modelled = next((s.label for s in specification.seen if s.response == subject), subject)
            sentences.append(
                f"Of the variance in {modelled} that the trend leaves, "
                f"{estimate(100 * field / (field + noise), '%')} is spatial and the rest is noise."
            )
        elif f"{prefix}field" in specification.targets:
            few = thinned(draws, 400)
            field = _variance_between_places(specification, f"{prefix}field", few)
            fixed = np.einsum("di,ij,dj->d", few[own.name], own.covariance, few[own.name])
            units = "places" + " and times" * (specification.fitted_times() is not None)
            text = (
                f"The field of {subject} varies between {units} with an sd of "
                f"{estimate(np.sqrt(field))} on the scale of the linear predictor"
            )
            # The field of a population varies by area and its covariates by pixel.
            mixed = "overlaps" in specification.targets and prefix != "cover_"
            if len(own.labels) > own.intercept and not mixed:
                share = estimate(100 * field / (field + fixed), "%")
                text += f". That is {share} of the variance that it and the covariates add up to"
            sentences.append(f"{text}.")
        if f"{prefix}spatial_share" in draws:
            share = estimate(100 * draws[f"{prefix}spatial_share"], "%")
            sentences.append(f"Neighbours share {share} of the field's variance.")
    return sentences


def _variance_between_places(specification: Specification, target: str, draws: Draws) -> Array:
    """By draw. ``field_sd`` will not do: it is conditional on the neighbours in most fields."""
    targets = specification.parts_of(target)
    surfaces = [specification.surface(own, specification.data, draws) for own in targets]
    moments: Array = np.zeros((2, 1))
    for surface in surfaces:
        for units in chunks(surface, draws):
            values = surface.block(units).link.astype(float)
            moments = moments + np.sum([values, values**2], axis=2)
    moments = moments / sum(len(surface.rows) for surface in surfaces)
    return np.asarray(np.maximum(moments[1] - moments[0] ** 2, 0.0))


def _correlations(specification: Specification, draws: Draws) -> list[str]:
    """Between the fields of several responses, the strongest first."""
    found = []
    for own in specification.parameters:
        if own.name == "field_correlation":
            columns = draws[own.name].reshape(len(draws[own.name]), -1).T
            for label, values in zip(specification.labels_of(own), columns, strict=True):
                pair = " and ".join(label.removeprefix(f"{own.name}[")[:-1].split(", "))
                text = f"The fields of {pair} have a correlation of {estimate(values)}."
                found.append((abs(np.median(values)), text))
    return [text for _, text in sorted(found, reverse=True)[:_MOST_NAMED]]


def _interactions(specification: Specification, draws: Draws) -> list[str]:
    sentences = []
    for own in specification.parameters:
        if own.name != "interaction":
            continue
        columns = draws[own.name].reshape(len(draws[own.name]), -1).T
        for label, values in zip(specification.labels_of(own), columns, strict=True):
            low, high = np.quantile(values, [0.025, 0.975])
            kind = "attract" if low > 0 else "repel" if high < 0 else "may not affect"
            # A posterior that is cut off at 0 lies below it whatever the data say.
            if high < 0 and np.mean(values) > -2 * np.std(values):
                kind = "may not affect"
            sentences.append(f"Points {kind} each other: {label} is {estimate(values)}.")
    return sentences[:_MOST_NAMED]
