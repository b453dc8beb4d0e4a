"""The multinomial regression of one starting class."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import block_diag

from spatialbayes.backend import ops
from spatialbayes.backend.distributions import Distribution
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared, table
from spatialbayes.data.columns import variable_name
from spatialbayes.data.derive.classes import Classes
from spatialbayes.errors import DataError, warn
from spatialbayes.formula import designs
from spatialbayes.formula.designs import Design
from spatialbayes.latent.families.binomial import Binomial
from spatialbayes.latent.pymc_model import add_regression
from spatialbayes.latent.regression import Regression
from spatialbayes.latent.supports.base import Support
from spatialbayes.latent.terms.graph_field import icar
from spatialbayes.models.transitions import covariate_tables, laplace, multinomial_logit
from spatialbayes.models.transitions.landscape import Blocks, Start
from spatialbayes.numerics import Array
from spatialbayes.outputs.surfaces import Draws, draw_count, take
from spatialbayes.parameters.coefficients import Coefficients
from spatialbayes.parameters.priors import Prior, Priors

_density = ops.Kernel(multinomial_logit.log_likelihood, (1, 2, 2), ops.by_products)
_tabulated_density = ops.Kernel(covariate_tables.log_likelihood, (1, 2, 2), ops.by_products)
_counts = ops.Kernel(covariate_tables.outcome_counts, (2,))


@dataclass(frozen=True)
class Transition:
    """``regression`` sets it against outcome 0 alone, which only guides the sampler."""

    name: str
    to: int  # the class's position
    regression: Regression


class StartingClass:
    """``outcomes`` are the later classes that occur. The first, usually no change, has no model.

    ``rows`` are this class's among the observed cells. ``later`` is their later classes or, for
    soft maps, a rough probability of starting in this class and ending in each.
    """

    def __init__(
        self,
        position: int,
        classes: Classes,
        design: Design,
        matrix: Array,
        rows: Array,
        later: Array,
        field: tuple[Blocks, Array] | None,
        priors: Priors,
    ) -> None:
        self.position, self.design, self.rows = position, design, rows
        counts = np.bincount(later) if later.ndim == 1 else later.sum(axis=0)
        found = np.flatnonzero(counts)
        base = position if position in found or not found.size else int(counts.argmax())
        self.outcomes = np.r_[base, found[found != base]].astype(int)
        made = later[:, None] == self.outcomes if later.ndim == 1 else later[:, self.outcomes]
        self.y = np.argmax(made, axis=1)
        # Such as the distance to the class itself, which is 0 in all its cells.
        varies = np.ptp(matrix, axis=0) > 0 if len(matrix) else np.zeros(len(design.terms), bool)
        self.columns, self._name = np.r_[0, np.flatnonzero(varies)], classes.names[position]
        self._constant, self._first = ~varies, matrix[:1].copy()
        self.terms, self.matrix = design.terms.take(self.columns), matrix[:, self.columns]
        self.node = np.zeros(0, int) if field is None else field[1]
        self.transitions = []
        for outcome, to in enumerate(self.outcomes[1:], 1):
            name = variable_name(f"{classes.names[position]}_to_{classes.names[to]}")
            trials = 1.0 * made[:, 0] + made[:, outcome]
            pair = np.flatnonzero(trials)
            family = Binomial(1.0 * made[pair, outcome], trials[pair], priors, "")
            coefficients = Coefficients(
                f"{name}_coef", self.terms, self.matrix, priors, family.level(), 1.0
            )
            terms = []
            if field is not None:
                sd = priors.parameter(f"{name}_field_sd", Prior("HalfNormal", sigma=1.0))
                blocks = {"block": field[0].labels}
                terms = [icar(f"{name}_field", blocks, field[0].adjacency, self.node, sd)]
            regression = Regression(terms, Support(coefficients, self.matrix[pair]), family, pair)
            self.transitions.append(Transition(name, int(to), regression))

    @property
    def standard(self) -> Array:
        return self.transitions[0].regression.coefficients.standardise(self.matrix)

    def matrix_at(self, start: Start) -> Array:
        own = start.table_for(self.design.formula)
        matrix = self.design.on(own, len(start.rows), start.rows.names)
        new = ~np.isclose(matrix[:, self._constant], self._first[:, self._constant]).all(axis=0)
        if new.any():
            term = self.design.terms[np.flatnonzero(self._constant)[new.argmax()]]
            warn(
                f"{term!r} never varied among the fitted cells of class {self._name!r}, but does "
                "here. It is given no effect on them. Merge its categories, or leave it out."
            )
        return matrix[:, self.columns]

    def log_probabilities(self, matrix: Array, node: Array, draws: Draws) -> Array:
        """As (outcomes, draws, rows)."""
        predictors = np.empty((len(self.transitions), draw_count(draws), len(matrix)))
        for own, transition in zip(predictors, self.transitions, strict=True):
            np.matmul(draws[transition.regression.coefficients.name], matrix.T, out=own)
            for effect in transition.regression.effects:
                own += take(draws[effect.name], node)
        return multinomial_logit.log_probabilities(predictors)

    def add(self) -> tuple[Tensor, Tensor, dict[str, Any]]:
        """Add the parameters. Returns standardised coefficients, fields, and starting values."""
        coefs, fields, starts = [], list[Tensor](), dict[str, Any]()
        for transition in self.transitions:
            fixed, whole, _ = add_regression(transition.regression, None)
            coefs.append(fixed.standard)
            fields, starts = fields + whole, starts | transition.regression.pilot.values
        return pt.stack(coefs), pt.stack(fields) if fields else np.zeros((len(coefs), 0)), starts

    def maximise(self) -> tuple[dict[str, Array], float]:
        designs.require_full_rank(self.matrix, self.terms)
        start = self._levels()
        flat = np.zeros((start.size, start.size))
        found = laplace.mode(self.standard, self.y, np.zeros(start.size), flat, start)
        if not found.converged:
            raise DataError(
                f"The terms separate the outcomes of {self.transitions[0].name} or its rivals "
                "perfectly, so the likelihood has no maximum. Use sb.fit, whose priors bound it."
            )
        own = [transition.regression.coefficients for transition in self.transitions]
        coefs = {c.name: c.to_user @ row for c, row in zip(own, found.coef, strict=True)}
        return coefs, found.loglik

    def _levels(self) -> Array:
        start = np.zeros((len(self.transitions), len(self.terms)))
        start[:, 0] = [transition.regression.family.level() for transition in self.transitions]
        return start

    def quick_loo(self) -> tuple[Array, Array]:
        """`logits.left_out` at the posterior mode, under the default priors and with no field."""
        own = [transition.regression.coefficients for transition in self.transitions]
        standard, coef, smooth = self.standard, self._levels(), own[0].smooth_sd
        sds = np.full((len(own), *(smooth.shape if smooth else (0,))), 0.3)
        for _ in range(20):
            pairs = [c.standard_prior_at(sd) for c, sd in zip(own, sds, strict=True)]
            means, precisions = zip(*pairs, strict=True)
            prior = block_diag(*precisions)
            found = laplace.mode(standard, self.y, np.concatenate(means), prior, coef)
            coef, previous = found.coef, sds
            if smooth is None:
                break
            # Fellner and Schall's update, for the mode of each log sd under its half-normal prior.
            variances = np.diag(np.linalg.inv(found.precision)).reshape(coef.shape)
            members, squared = own[0].members.T, own[0].scales ** 2
            freedom = members.sum(axis=0) - (variances / squared) @ members / sds**2
            sds = np.sqrt(((coef**2 / squared) @ members + sds**2) / (freedom + sds**2))
            if np.abs(np.log(sds / previous)).max() < 0.03:
                break
        return laplace.left_out(standard, self.y, found)


def draw_codes(codes: Array, log_probabilities: Array, rng: np.random.Generator) -> Array:
    """The codes of outcomes, whose probabilities run along the first axis."""
    below = np.exp(log_probabilities[:-1]).cumsum(axis=0)
    return codes[(rng.uniform(size=log_probabilities.shape[1:]) > below).sum(axis=0)]


def _likelihood(origin: StartingClass, codes: Array) -> Callable[..., Tensor]:
    """A function of the origin's coefficients and fields, and of all the later classes."""
    own, matrix = shared(codes[origin.outcomes[1:]]), origin.standard
    found = covariate_tables.tabulate(matrix, origin.node)
    if found is None:
        rows, node = (table(index.astype(np.uint32)) for index in (origin.rows, origin.node))
        blocks = table(multinomial_logit.in_blocks(matrix))
        return lambda coef, field, y: _density(coef, field, y, rows, own, node, blocks)
    nodes = sum(effect.field.size for effect in origin.transitions[0].regression.effects)
    size, spans = shared([found.spans.max() + nodes]), shared(found.spans)
    cells = table(np.array([origin.rows, *found.levels], np.uint32))
    values, levels = table(found.values), [cells[k + 1] for k in range(len(found.levels))]

    def density(coef: Tensor, field: Tensor, y: Tensor) -> Tensor:
        counts = _counts(y, cells[0], own, size, *levels)
        return _tabulated_density(coef, field, counts, spans, values, *levels)

    return density


class Response(Distribution):
    """Each observed cell's later class code, given coefficients and fields by origin."""

    label = "Categorical"

    def __init__(self, origins: Sequence[StartingClass], codes: Array) -> None:
        self.origins, self.codes = [origin for origin in origins if origin.transitions], codes
        self.certain = np.empty(sum(len(origin.rows) for origin in origins))
        for origin in origins:
            self.certain[origin.rows] = codes[origin.outcomes[0]]
        self.shape = self.certain.shape
        self.likelihoods = [_likelihood(origin, codes) for origin in self.origins]

    def log_density(self, value: Tensor, *inputs: Tensor) -> Tensor:
        parts = zip(inputs[::2], inputs[1::2], self.likelihoods, strict=True)
        return pt.stack([own(coef, field, value)[0][0] for coef, field, own in parts]).sum()

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Array:
        result = self.certain.copy()
        for origin, coef, field in zip(self.origins, inputs[::2], inputs[1::2], strict=True):
            predictors = coef @ origin.standard.T + (field[:, origin.node] if field.size else 0.0)
            logs = multinomial_logit.log_probabilities(predictors)
            result[origin.rows] = draw_codes(self.codes[origin.outcomes], logs, rng)
        return result
