"""The protocol through which the rest of the library samples, predicts and checks a model."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from spatialbayes.backend.distributions import release_distributions
from spatialbayes.data.geometry import cells, lattice
from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError, DataWarning
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.descriptions import Description, equations_html, pairs_html
from spatialbayes.outputs.predictive_densities import Composite, Conditional, Scored
from spatialbayes.outputs.summands import Summand
from spatialbayes.outputs.surfaces import Block, Curve, Draws, Surface, chunks
from spatialbayes.parameters.coefficients import Coefficients
from spatialbayes.parameters.priors import Parameter, Prior, PriorMap, Priors

MANY_EFFECTS = 1000  # field values, from which NUTS takes exact normal steps
# A limit on the tree depth where some tens of steps suffice. Warm-up's first paths take hundreds.
SHORT_PATHS = 7


@dataclass(frozen=True)
class Start:
    """Chains start within ``spread`` of ``value``, measured on the unbounded scale."""

    value: Any
    spread: Any = 1.0


@dataclass(frozen=True)
class Maximum:
    values: Mapping[str, Any]
    loglik: float
    n: int
    penalty: float | None = None  # effective parameters, if `loglik` is only a composite one


def starts_at(values: Mapping[str, Any]) -> dict[str, Start]:
    return {name: Start(value) for name, value in values.items()}


def sum_of_codes(column: str) -> str:
    return (
        f"{column!r} holds the codes of classes, whose sum means nothing. Use how='mean' for the "
        "mean code, or fit one class as a binomial response to count it."
    )


_SPATIAL = ("field_sd", "dependence", "interaction")  # in the names of parameters

# By the name of its factory, which is what recipes and saved fits record.
KINDS: dict[str, type["Specification"]] = {}


class Specification:
    """A model's validated data and its mathematics outside PyMC.

    ``arguments`` are the factory's, as JSON data: with the data and the priors they rebuild the
    model when a saved fit is opened. If a response is transformed, surfaces, densities and maxima
    are on that scale, and ``original_units`` carries them back.
    """

    kind: ClassVar[str]  # the factory's name
    title: ClassVar[str]
    prior_only: Sequence[str] = ()  # parameters on which no data bear, by design
    sampler: Mapping[str, Any] = {}  # settings for nutpie, and `thin`

    parameters: Sequence[Parameter | Coefficients]  # in the order of the summary
    effects: Sequence[Effect] = ()
    targets: Sequence[str]  # what can be predicted, the default first
    maps: Sequence[str]  # the targets that a report shows
    scored: Sequence[Scored]  # the responses that LOO leaves out; the first has the residuals
    unit: str  # one of their observations, in words
    discrete = False  # whether they have probabilities, not densities
    ordinal = False  # whether the classes that occur decide the parameters
    measures: Mapping[str, str] = {}  # by coefficients: what exp(slope) is, or a "difference"
    thresholds: Mapping[str, float] = {}  # by target, the value that maps compare it with
    categories: Mapping[str, float] = {}  # by name, if responses are codes that have no order
    no_loo = ""  # if observations have no density given all the others, why, and what to use
    reach: float | None = None  # the least border for `composite_score`, if there is one
    observed_area = 0.0  # the area in which the absence of points counts as data
    additive: str | None = None  # the observed variable whose first input is its linear predictor
    user_code = False  # whether the density holds expressions of the user's
    integrates_own_effect = True  # whether `conditionals` holds for draws that never saw a unit
    refittable = True  # whether observations can be hidden and scored; if not, `no_loo` says why
    covariates: Sequence[str]
    hidden: Sequence[str] = ()  # stored variables that are no part of the summary

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    def __init__(self, data: Any, priors: PriorMap | None, **arguments: Any) -> None:
        self.data: xr.Dataset = lattice.prepare(data)
        self.axes = cells.axes_of(data)
        self.arguments = {name: _plain(value) for name, value in arguments.items()}
        chooser = Priors(priors)
        self.given = dict(chooser.given)  # the priors that the user set
        with threadpool_limits(1):  # so that another process reads the data to the same bits
            self.read(chooser, **self.arguments)
        self.priors: dict[str, Prior] = chooser.finish()
        blocks = [own for own in self.parameters if isinstance(own, Coefficients)]
        self.smooth_sds = [own.smooth_sd for own in blocks if own.smooth_sd]
        self.horseshoes = [own.horseshoe for own in blocks if own.horseshoe]
        self.prior_scales = [scale for own in blocks for scale in own.hyperparameters]
        listed: list[Parameter | Coefficients] = []
        for parameter in self.parameters:
            listed.append(parameter)
            if isinstance(parameter, Coefficients):
                listed += parameter.hyperparameters
        self.parameters = listed

    @classmethod
    def variant(cls, arguments: Mapping[str, Any]) -> type["Specification"]:
        """The class that these arguments call for, if one factory has several."""
        return cls

    def without(self, units: Array) -> "Specification | None":
        """For a refit, if hiding these observations takes more than blanking their responses."""
        return None

    def read(self, priors: Priors, *args: Any, **arguments: Any) -> None:
        """Validate the input and set the attributes."""
        raise NotImplementedError

    def build(self) -> dict[str, Start]:
        """Add the variables to the model in context, and say where parameters should start."""
        raise NotImplementedError

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        """``new`` is ``self.data`` itself when the fitted data are predicted."""
        raise NotImplementedError

    def parts_of(self, target: str) -> list[str]:
        """The targets that make up this one on the fitted data, each with a single surface."""
        return [target]

    def summand(self, target: str, new: xr.Dataset, draws: Draws) -> Summand:
        """The surface as totals need it. Its blocks must be joint unless it has ``joint``."""
        surface, scored = self.surface(target, new, draws), self.scored[0]
        coded = self.ordinal and target == scored.target
        return Summand(surface, refusal=sum_of_codes(scored.column) * coded)

    def fitted_times(self) -> pd.Index | None:
        """Of a model in time, named as their column."""
        return None

    def cellwise(self, new: xr.Dataset) -> bool:
        """Whether a cell's prediction ignores the rest of this grid, so that it can be tiled."""
        return False

    def normals(self, count: int, seed: int) -> Array | None:
        """If a new observation is normal given a draw, the deviates that `Block.draw` would use."""
        return None

    def simulate(self, values: dict[str, Any], rng: np.random.Generator) -> xr.Dataset:
        """New responses, given every parameter and perhaps some effects."""
        raise NotImplementedError

    def conditionals(self, draws: Draws) -> Iterator[Conditional]:
        """Each scored observation's density given all the others, in any order."""
        raise NotImplementedError

    def fitted_blocks(self, draws: Draws) -> Callable[[Array], Block]:
        """The predictions of the first response, by its observations."""
        return self.scored[0].blocks(self.surface(self.scored[0].target, self.data, draws))

    def masses(self) -> Array:
        """The base measure: by scored observation, whether it has a probability, not a density."""
        return np.concatenate([scored.censored | self.discrete for scored in self.scored])

    def composite_score(self, border: float) -> Composite:
        raise NotImplementedError

    def describe(self) -> Description:
        raise NotImplementedError

    def partial_effects(self, draws: Draws) -> list[Curve]:
        """Of each covariate in a formula."""
        return []

    @property
    def labels(self) -> Array:
        """Of the scored observations."""
        if len(self.scored) == 1:
            return self.scored[0].rows.labels
        return np.array([f"{s.column}: {label}" for s in self.scored for label in s.rows.labels])

    def checks(self, draws: Draws) -> list[Check]:
        """What only this model knows to check."""
        return []

    def findings(self, draws: Draws) -> list[str]:
        """Sentences for the head of a report, on what neither slopes nor fields express."""
        return []

    def implied_moran(self, draws: Draws) -> tuple[float, float] | None:
        """The mean and sd of the residuals' Moran's I under the model, if it knows them."""
        return None

    @property
    def has_spatial_term(self) -> bool:
        names = [parameter.name for parameter in self.parameters]
        return any(word in name for name in names for word in _SPATIAL)

    def curves(self, draws: Draws) -> list[Curve]:
        """The model's nonlinear terms or variograms, if it has any to draw."""
        return []

    def tables(self, draws: Draws) -> dict[str, pd.DataFrame]:
        """Measures of fit that only this model has, by caption."""
        return {}

    def maximise(self, method: str) -> Maximum:
        raise DataError(
            f"sb.mle cannot fit {self.kind}, whose latent field needs sampling. Use sb.fit."
        )

    def plug_in(self, values: Values, target: str, new: xr.Dataset) -> tuple[Rows, str, Array]:
        """Rows, label, and the mean and variance of a prediction at fixed parameters."""
        raise DataError(f"sb.blup is for kriging and cokriging, not {self.kind}. Use fit.predict.")

    def residuals(self, draws: Draws) -> tuple[Rows, Array]:
        """The response less its posterior mean, over its sd given the parameters."""
        surface = self.surface(self.scored[0].target, self.data, draws)
        scored, values = self.scored[0], np.full(len(surface.rows), np.nan)
        exact = scored.keep(~scored.censored & np.isin(scored.rows.index, surface.rows.index))
        values[np.searchsorted(surface.rows.index, exact.rows.index)] = scored.modelled(exact.y)
        for units in chunks(surface, draws):
            block = surface.block(units)
            with np.errstate(invalid="ignore"):
                values[units] -= block.mean.mean(axis=0)
                values[units] /= np.sqrt(block.variance.mean(axis=0))
        return surface.rows, values

    @staticmethod
    def labels_of(parameter: Parameter | Coefficients) -> list[str]:
        """As in the summary."""
        name = parameter.name
        return [f"{name}[{label}]" for label in parameter.labels] if parameter.labels else [name]

    @property
    def parameter_labels(self) -> list[str]:
        return [label for parameter in self.parameters for label in self.labels_of(parameter)]

    @property
    def spline_coefficients(self) -> list[str]:
        """The labels of the smooths' penalised coefficients."""
        return [
            label
            for own in self.parameters
            if isinstance(own, Coefficients)
            for label, penalised in zip(self.labels_of(own), own.penalised, strict=True)
            if penalised
        ]

    @property
    def unreported(self) -> list[str]:
        """The labels that are checked but mean little alone, so that summaries leave them out."""
        local = [label for own in self.horseshoes for label in self.labels_of(own.local)]
        return [*self.spline_coefficients, *local]

    def labelled(self, values: Mapping[str, Any]) -> dict[str, float]:
        return {
            label: float(value)
            for parameter in self.parameters
            if parameter.name in values
            for label, value in zip(
                self.labels_of(parameter), np.ravel(values[parameter.name]), strict=True
            )
        }


def rebuilt(
    kind: type[Specification],
    data: xr.Dataset,
    priors: PriorMap,
    arguments: Mapping[str, Any],
    axes: dict[str, str],
) -> Specification:
    """A specification that was saved, or sent from another process."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the model was made
        specification = kind.variant(arguments)(data, priors, **arguments)
    specification.axes = axes
    return specification


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(_plain(key)): _plain(item) for key, item in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, str | int | float | None):
        raise DataError(
            f"Expected a name or a number, not a {type(value).__name__}. Put arrays in the "
            "Dataset with .assign(...) and give their names."
        )
    return value


class SpatialModel(pm.Model):
    """A PyMC model that knows its specification."""

    _extended = False

    def __init__(self, specification: Specification) -> None:
        super().__init__(model=None)
        self._specification = specification
        self._joint_scales: list[Any] = []  # parameters that `sb.fit` moves together
        # The number of BLAS threads changes rounding, and so would change a seeded chain.
        with threadpool_limits(1):
            self._starts = specification.build()
        for sd in specification.prior_scales:
            self._starts[sd.name] = Start(sd.value(sd.start - 1.0))
        self._built = set(self.named_vars)

    def logp(self, *args: Any, **options: Any) -> Any:
        found = super().logp(*args, **options)
        release_distributions()
        return found

    @property
    def _additions(self) -> set[str]:
        """The names of the user's own variables, which the specification cannot rebuild."""
        return set(self.named_vars) - self._built

    def __repr__(self) -> str:
        own = self._specification
        priors = [f"{name} ~ {prior}" for name, prior in own.priors.items()]
        return "\n  ".join([own.title, *own.describe().equations, *priors])

    def _repr_html_(self) -> str:
        own = self._specification
        return f"<b>{own.title}</b>{equations_html(own.describe())}Priors:{pairs_html(own.priors)}"


def specification_of(model: Any, extended: bool = False) -> Specification:
    """``extended`` accepts a model whose predictor the user has added to."""
    if not isinstance(model, SpatialModel):
        raise DataError(
            f"Expected a model from sb.models, not a {type(model).__name__}. Other PyMC models, "
            "and copies made by pm.do or pm.observe, work with PyMC's own functions."
        )
    if model._extended and not extended:
        raise DataError(
            "This model has a term of your own, which spatialbayes cannot predict, simulate or "
            "score. Use pm.sample and PyMC's own functions."
        )
    return model._specification
