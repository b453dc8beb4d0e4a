"""Posterior draws, and what follows from them without sampling again."""

from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from spatialbayes.backend.shared_data import TABLE
from spatialbayes.criticism import checks, effects, summaries
from spatialbayes.criticism.checks import Checks
from spatialbayes.criticism.loo import Pointwise, Waic
from spatialbayes.data.geometry import cells
from spatialbayes.inference import arviz_tree
from spatialbayes.inference.prediction import Predictor
from spatialbayes.inference.totals.request import Request
from spatialbayes.models import original_units
from spatialbayes.models.base import SpatialModel, Specification
from spatialbayes.numerics import Array
from spatialbayes.outputs.surfaces import Draws
from spatialbayes.parameters.priors import Prior


class Posterior:
    """What the sampler returns. ``sb.Fit`` adds refits, figures, reports and saving."""

    def __init__(
        self,
        idata: xr.DataTree,
        specification: Specification,
        record: dict[str, Any],
        model: pm.Model = None,
    ) -> None:
        self.idata, self._specification, self._model = idata, specification, model
        self._refitted: dict[int, float] = {}
        self._held_out: dict[Any, Any] = {}  # by folds, since refits are costly
        libraries = ("spatialbayes", "pymc", "nutpie", "arviz")
        versions = {name: version(name) for name in libraries}
        self._record: dict[str, Any] = {"versions": versions} | record

    @property
    def model(self) -> pm.Model:
        """The PyMC model. A loaded fit builds it on first use."""
        if self._model is None:
            self._model = SpatialModel(self._specification)
            # PyMC's forward sampling redraws whatever depends on data that it cannot find here.
            self.idata["constant_data"] = xr.DataTree(constants(self._model))
        return self._model

    @property
    def data(self) -> xr.Dataset:
        """A copy of the Dataset that was fitted."""
        return cells.like(self._specification.data, self._specification.axes).copy(deep=True)

    @property
    def priors(self) -> dict[str, Prior]:
        """Every prior in use, defaults included, in the user's units."""
        return dict(self._specification.priors)

    @property
    def _draws(self) -> Draws:
        posterior = self.idata.children["posterior"].to_dataset().transpose("chain", "draw", ...)
        return {str(name): v.values.reshape(-1, *v.shape[2:]) for name, v in posterior.items()}

    def summary(self) -> pd.DataFrame:
        """Mean, sd, median, equal-tailed 95% interval and diagnostics of each parameter.

        Fields, the spline coefficients of smooths and a horseshoe's local scales are left out.
        """
        table = summaries.table(self.idata, self._specification)
        return table.drop(self._specification.unreported)

    def effects(self) -> pd.DataFrame:
        """Each slope as a rate ratio, odds ratio, ratio of means or difference, with 95% bounds.

        It is per unit of the term, or against the reference category, with all else held fixed.
        A ratio that would overflow is per a smaller step, as in ``"rate ratio per 1e-05"``.
        Smooths have ``fit.plot.effects()`` instead.
        """
        return effects.table(self._specification, self._draws)

    def check(self) -> Checks:
        """Named checks with advice. ``.ok`` is false if the draws cannot be trusted."""
        return self._checks

    @cached_property
    def _checks(self) -> Checks:
        # On small matrices, BLAS threads wait for a busy core far longer than the work takes.
        with threadpool_limits(1):
            return checks.run(self.idata, self._specification, self._draws, self._record)

    def predict(
        self,
        new: xr.Dataset | None = None,
        *,
        target: str | None = None,
        scale: str = "observation",
        draws: int = 0,
        exceed: float | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """``mean``, ``sd``, ``lower`` and ``upper`` (95%), on the layout and CRS of the data.

        Parameters
        ----------
        new
            Data with the covariates, and any trials or exposure. Default: the fitted data.
            A grid of dask arrays gives a lazy result, which ``sb.export`` streams to a file.
        target
            What to predict; each model's card lists its targets. Default: its response.
        scale
            ``"observation"`` for a new observation, ``"expected"`` for its expectation, or
            ``"link"`` for the linear predictor. After ``log(y) ~`` or ``sqrt(y) ~`` the first two
            are in the units of ``y``, and the last is on the transformed scale.
        draws
            Adds the variable ``draws``, with this many joint draws of all units.
        exceed
            Adds ``exceedance``, the probability of being above this value.
        seed
            For the observation noise in intervals and draws.
        """
        target = target or self._specification.targets[0]
        predictor = Predictor(self._specification, self._draws, target, scale, exceed, seed)
        return predictor.predict(new, draws)

    def totals(
        self,
        regions: Any = None,
        new: xr.Dataset | None = None,
        id: str | None = None,
        weights: str | float | None = None,
        how: str = "sum",
        scale: str = "observation",
        draws: int = 0,
        target: str | None = None,
        *,
        seed: int = 0,
    ) -> xr.Dataset:
        """Sums or means over regions: ``mean``, ``sd``, ``lower`` and ``upper`` (95%) by region.

        Each joint draw of the map is added up, so the intervals hold the dependence between
        places, which a sum of the intervals of `predict` does not. A model with time adds a
        dimension named as its time column. A region that holds nothing predicted is NaN.

        Parameters
        ----------
        regions
            Polygons in any CRS, which may overlap: a vector file, a GeoDataFrame or GeoSeries, or
            ``sb.data.areas``; or shapely geometry in the data's CRS. A cell or area counts for its
            share inside. Or the name of a layer or column whose values are the regions. Default:
            one region, ``"all"``.
        new
            As in `predict`. Data without the model's time column serve every fitted time.
        id
            The column that labels the polygons. Default: their index.
        weights
            A layer, column or number that multiplies each value, such as the cell area that turns
            a density into an amount. By default it is 1, or a cell's true area in a mean and in
            the sum of a point process's intensity. Weights that you give take that area's place.
        how
            ``"sum"``, or ``"mean"``, which divides by the sum of the shares times the weights.
        scale
            ``"observation"`` adds up a new observation of every unit, each with its own noise:
            what a full count would find. ``"expected"`` adds up their expectations: the underlying
            amount, such as biomass or a block-kriging mean. ``"link"`` adds up the linear
            predictor, which is not the link of the total. A point process gives expected numbers
            of points on both of the first two.
        draws
            Adds the variable ``draws``, with this many joint draws of all the totals.
        target
            As in `predict`.
        seed
            For the observation noise, and for fields between the fitted places.

        Notes
        -----
        The coordinate ``coverage`` is the share of each region that was predicted. Large maps use
        an even subset of at least 400 draws, whose size is the attribute ``posterior_draws``.
        """
        options = id, weights, how, scale, draws, target, seed
        return Request(self._specification, regions, new, *options).totals(self._draws)

    def centre_of_gravity(
        self,
        new: xr.Dataset | None = None,
        weights: str | float | None = None,
        *,
        target: str | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """The expected amount's mean x and y in the data's CRS, along ``axis`` and any time.

        It has ``mean``, ``sd``, ``lower`` and ``upper`` (95%) from joint draws. The arguments are
        those of `totals`.
        """
        request = Request(
            self._specification, None, new, None, weights, "sum", "expected", 0, target, seed
        )
        return request.centre(self._draws)

    def residuals(self) -> xr.DataArray:
        """Pearson residuals of the response. ``sb.explore.moran`` measures their correlation."""
        rows, values = self._specification.residuals(self._draws)
        result = rows.spread(values).to_dataset(name="residual")
        return cells.like(result, self._specification.axes)["residual"]

    @cached_property
    def _pointwise(self) -> Pointwise:
        with threadpool_limits(1):
            return Pointwise(self._specification, self._draws)

    def waic(self) -> Waic:
        """WAIC on the log scale, from the same densities as `loo`. It warns if unreliable."""
        return self._pointwise.waic()

    def log_likelihood(self) -> xr.Dataset:
        """The densities behind `loo`, by chain, draw and observation, for ArviZ.

        After ``fit.idata["log_likelihood"] = fit.log_likelihood()``, ``az.loo`` is valid too.
        """
        sizes, labels = self.idata["posterior"].sizes, self._specification.labels
        values = np.empty((sizes["chain"] * sizes["draw"], len(labels)))
        for part in original_units.conditionals(self._specification, self._draws):
            values[:, part.units] = part.log_density
        coords = {dim: self.idata["posterior"][dim].values for dim in ("chain", "draw")}
        coords["observation"] = labels
        by_chain = values.reshape(sizes["chain"], sizes["draw"], -1)
        return xr.Dataset({"response": (list(coords), by_chain)}, coords)

    def to_arviz(self, *, thin: int = 1) -> xr.DataTree:
        """A new DataTree for ``az.loo``, ``az.compare``, ``az.loo_pit`` and predictive plots.

        Beside ``posterior`` and ``sample_stats`` it has ``log_likelihood``,
        ``posterior_predictive`` and ``observed_data``, each with ``response`` along
        ``observation``. Densities and replicates are those of each observation given the others,
        as in `loo`. A Gibbs process has none, and gets only the first two groups.

        Observations are sorted by area id or by place and time, since ``az.compare`` pairs them by
        position. Match them to the data by their labels.

        Parameters
        ----------
        thin
            Keeps one draw in this many. The tree takes 16 bytes per draw and observation.
        """
        with threadpool_limits(1):
            return arviz_tree.build(self.idata, self._specification, self._draws, thin)

    def loo_pit(self) -> xr.DataArray:
        """Where each observation falls in its prediction from the others: uniform if calibrated."""
        return self._pointwise.labelled(self._pointwise.pit.copy(), "loo_pit")

    def predictive_checks(self) -> pd.DataFrame:
        """Statistics of the data, their 95% range in replicates, and the share of those above.

        Each replicated observation is drawn given the others, with a new effect of its own.
        """
        return self._pointwise.predictive_checks()

    def __repr__(self) -> str:
        sizes = self.idata["posterior"].sizes
        state = ", interrupted" if self._record["interrupted"] else ""
        draws = f"{sizes['chain']} x {sizes['draw']} draws{state}"
        return f"<{type(self).__name__} of {self._specification.kind}: {draws}>"


def constants(model: pm.Model) -> xr.Dataset:
    values = {v.name: v.get_value(borrow=v.name.startswith(TABLE)) for v in model.data_vars}
    return labelled(model, values, {})


def labelled(model: pm.Model, values: dict[str, Array], leading: dict[str, Array]) -> xr.Dataset:
    variables = {}
    for name, array in values.items():
        given = model.named_vars_to_dims.get(name) or [None] * (np.ndim(array) - len(leading))
        dims = [dim or f"{name}_dim_{k}" for k, dim in enumerate(given)]
        variables[name] = [*leading, *dims], array
    result = xr.Dataset(variables, leading)
    coords = {dim: np.array(model.coords[dim]) for dim in result.dims if model.coords.get(dim)}
    return result.assign_coords(coords)
