"""A latent Gaussian regression: terms, a support and a family."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from spatialbayes.errors import DataError
from spatialbayes.latent import pilot
from spatialbayes.latent.families.base import Family
from spatialbayes.latent.families.censoring import Likelihood
from spatialbayes.latent.iterative_pilot import IterativeModel
from spatialbayes.latent.pilot import Pilot
from spatialbayes.latent.supports.base import Support
from spatialbayes.latent.terms.base import Term
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.fields import Independent
from spatialbayes.numerics.gmrf.precision import Values


class Regression:
    """``observed`` are the rows that have a response.

    Its ``members`` are itself, or else the responses that it joins, whose rows lie end to end.
    """

    def __init__(
        self, terms: Sequence[Term], support: Support, family: Family, observed: Array
    ) -> None:
        self.support, self.family, self.observed = support, family, observed
        self.coefficients = support.coefficients
        self._gather([self], terms)

    def _gather(self, members: Sequence["Regression"], terms: Sequence[Term]) -> None:
        self.members, self.terms = members, terms
        self.ends = np.cumsum([len(member.observed) for member in members])
        self.term_parameters = [*{p.name: p for term in terms for p in term.parameters}.values()]
        own = [p for member in members for p in member.family.parameters]
        self.parameters = [*self.term_parameters, *own]
        noises = [member.family.noise for member in members]
        self.hyperparameters = [*self.term_parameters, *(p for p in own if p.name in noises)]
        # Each is sampled given those before it: correlated ones, then the rest from coarse to fine.
        self.effects = sorted(
            (effect for term in terms for effect in term.effects),
            key=lambda e: (
                e.field.size * isinstance(getattr(e.field, "space", e.field), Independent)
            ),
        )

    @property
    def hyperparameter_names(self) -> list[str]:
        """One for each row of the pilot's information, so a vector's name is repeated."""
        return [p.name for p in self.hyperparameters for _ in range(p.start.size)]

    @property
    def effect_sizes(self) -> Array:
        return np.array([effect.field.size for effect in self.effects], int)

    @property
    def simple(self) -> bool:
        """Whether it has one response, each of whose rows takes one node of each effect."""
        plain = (e.loading is None and hasattr(e.field, "constraints") for e in self.effects)
        return len(self.members) == 1 and all(plain)

    @property
    def whitened(self) -> bool:
        """Whether its fields are sampled through their innovations, having no other coordinates."""
        rooted = [e for e in self.effects if not isinstance(e.field, Independent)]
        tabulated = len(rooted) == 1 and getattr(self.terms[0], "covariance", None) is not None
        return not tabulated and any(hasattr(effect.field, "colour") for effect in rooted)

    def home(self, effect: Effect) -> tuple["Regression", slice]:
        """The member that an effect belongs to, and that member's rows."""
        k = next(
            k for k, m in enumerate(self.members) if any(e.name == effect.name for e in m.effects)
        )
        return self.members[k], slice(self.ends[k] - len(self.members[k].observed), self.ends[k])

    def complete(self, values: Values, xp: Any = np) -> dict[str, Any]:
        """With what the terms derive from the parameters."""
        return {
            **values,
            **{k: v for term in self.terms for k, v in term.derived(values, xp).items()},
        }

    def mixing(self, values: Values) -> Array:
        """From the effects' innovations to the effects, after any axis of draws."""
        place = {effect.name: k for k, effect in enumerate(self.effects)}
        slopes = {(place[e.name], place[n]): values[s] for e in self.effects for n, s in e.follows}
        draws = np.shape(next(iter(slopes.values()), 0.0))
        found = np.tile(np.eye(len(place)), (*draws, 1, 1))
        for (k, j), slope in slopes.items():
            found[..., k, j] = slope
        return found

    def _by_member(self, rows: Array) -> Iterator[tuple[Family, Array, Array]]:
        for member, end in zip(self.members, self.ends, strict=True):
            if (own := (end - len(member.observed) <= rows) & (rows < end)).any():
                yield member.family, own, rows[own] - (end - len(member.observed))

    def likelihood(self, rows: Array, draws: Values) -> Likelihood:
        parts = [(own, f.of_rows(at, f.shape(draws))) for f, own, at in self._by_member(rows)]

        def terms(predictor: Array) -> tuple[Array, Array]:
            if len(parts) == 1:
                density, slope = parts[0][1](predictor.reshape(len(predictor), -1))
                return density.reshape(predictor.shape), slope.reshape(predictor.shape)
            density, slope = np.empty((2, *predictor.shape))
            for own, part in parts:
                density[:, own], slope[:, own] = part(predictor[:, own])
            return density, slope

        return terms

    def units(self, rows: Array) -> Array:
        """Each row's large effect on its link scale."""
        return np.array([m.family.unit for m in self.members])[
            np.searchsorted(self.ends, rows, "right")
        ]

    def draw(self, rng: np.random.Generator, rows: Array, predictor: Array, draws: Values) -> Array:
        """New responses at observed rows, as (draws, rows)."""
        found = np.empty(predictor.shape)
        for family, own, at in self._by_member(rows):
            shape = family.shape(draws)[..., None]
            found[:, own] = family.draw(rng, predictor[:, own], family.size[at], shape)
        return found

    def _loadings(self, effect: Effect) -> sp.csr_array:
        (member, rows), size = self.home(effect), effect.field.size
        blank = [sp.csr_array((count, size)) for count in (rows.start, self.ends[-1] - rows.stop)]
        return sp.vstack([blank[0], effect.loadings(member.observed), blank[1]], format="csr")

    def problem(self) -> pilot.Problem:
        families, supports = zip(*((m.family, m.support) for m in self.members), strict=True)
        means, precisions = zip(*(support.prior() for support in supports), strict=True)
        cuts, noises = np.cumsum([len(mean) for mean in means])[:-1], []
        for family, rows in zip(
            families, np.split(np.arange(self.ends[-1]), self.ends[:-1]), strict=True
        ):
            exact = np.delete(rows, family.censoring.rows) if family.censoring else rows
            noises += [(exact, family.noise)] if family.noise else []

        def predictor(arguments: Array) -> tuple[Array, Array]:
            pairs = zip(supports, np.split(arguments, cuts), strict=True)
            values, jacobians = zip(
                *(support.predictor(own) for support, own in pairs), strict=True
            )
            return np.concatenate(values), block_diag(*jacobians) if cuts.size else jacobians[0]

        def log_likelihood(predictors: Array, values: Values) -> Array:
            pairs = zip(families, np.split(predictors, self.ends[:-1], axis=1), strict=True)
            return np.hstack([f.log_density(np.ascontiguousarray(own), values) for f, own in pairs])

        pseudo, weight = np.hstack([family.guess() for family in families])
        return pilot.Problem(
            log_likelihood=log_likelihood,
            guess=(pseudo, weight),
            predictor=predictor,
            coef_mean=np.concatenate(means),
            coef_precision=block_diag(*precisions),
            effects=[(effect.field, self._loadings(effect)) for effect in self.effects],
            hyperparameters=self.hyperparameters,
            shapes=[
                p for p in self.parameters if not any(p is own for own in self.hyperparameters)
            ],
            noises=noises,
            complete=self.complete,
            mixing=self.mixing if any(effect.follows for effect in self.effects) else None,
            heavy_tails=np.repeat([f.heavy_tails for f in families], np.diff(self.ends, prepend=0)),
        )

    @cached_property
    def pilot(self) -> Pilot:
        model = IterativeModel if self.whitened else pilot.GaussianModel
        return pilot.approximate(model(self.problem()))

    def approximate_draws(self, rng: np.random.Generator, count: int) -> dict[str, Array]:
        """From the pilot, with the scales fixed. They serve checks, never reported estimates."""
        pilot, fields = self.pilot, [effect.field for effect in self.effects]
        root = np.linalg.cholesky(pilot.coef_precision).T
        change = np.linalg.solve(root, rng.standard_normal((len(root), count)))
        data = np.sqrt(pilot.weight)[:, None] * rng.standard_normal((len(pilot.weight), count))
        prior = np.vstack(
            [field.noise(field.weights(pilot.values), rng, count) for field in fields]
        )
        latent = pilot.response @ change + pilot.covariance(prior + pilot.loading.T @ data)
        parts = np.split(pilot.latent + latent.T, np.cumsum(self.effect_sizes)[:-1], axis=1)
        return (
            {self.coefficients.name: (pilot.coef + change.T) @ self.coefficients.to_user.T}
            | {name: np.full(count, value) for name, value in pilot.values.items()}
            | {effect.name: part for effect, part in zip(self.effects, parts, strict=True)}
        )

    def draw_effects(self, values: dict[str, Any], rng: np.random.Generator) -> None:
        """Draw into ``values`` the effects that it does not hold."""
        known, innovations = self.complete(values), dict[str, Array]()
        for effect in self.effects:
            centre = effect.centre(known, innovations)
            if given := [values[name] for name in effect.parts if name in values]:
                if len(given) < len(effect.parts):
                    raise DataError(f"Give both of {effect.parts}, or their sum {effect.name!r}.")
                values[effect.name] = sum(given)
            if effect.name not in values:
                values[effect.name] = effect.draw(known, rng) + centre
            innovations[effect.name] = values[effect.name] - centre

    def sum_of_effects(self, values: Values, rows: Array) -> Any:
        return sum(effect.loadings(rows) @ values[effect.name].ravel() for effect in self.effects)

    def draw_response(
        self, fixed: Array, values: dict[str, Any], rng: np.random.Generator
    ) -> Array:
        """At the observed rows, given the predictor's fixed part at all rows."""
        self.draw_effects(values, rng)
        predictor = fixed[self.observed] + self.sum_of_effects(values, self.observed)
        return self.family.draw(rng, predictor, self.family.size, self.family.shape(values))


class JointRegression(Regression):
    """Several responses, whose effects ``links`` correlate. Only its members have a family."""

    def __init__(self, members: Sequence[Regression], links: Sequence[Term]) -> None:
        self._gather(members, [*(term for member in members for term in member.terms), *links])
