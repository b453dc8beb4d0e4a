"""A fitted model."""

import warnings
from functools import cached_property
from importlib.metadata import version
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from spatialbayes import models
from spatialbayes.criticism import checks, remarks, summaries
from spatialbayes.criticism.checks import Checks
from spatialbayes.data import cells
from spatialbayes.errors import DataWarning, choose
from spatialbayes.files import Target
from spatialbayes.inference import prediction, storage, traces
from spatialbayes.parts.priors import Prior
from spatialbayes.parts.specification import SpatialModel, Specification
from spatialbayes.parts.surfaces import Draws
from spatialbayes.report import page
from spatialbayes.report.plots import FitPlots


class Fit:
    """Posterior draws with their model and data. ``sb.fit`` and ``sb.load`` make one.

    Attributes
    ----------
    idata
        The ArviZ ``DataTree``.
    """

    def __init__(
        self,
        idata: xr.DataTree,
        specification: Specification,
        record: dict[str, Any],
        model: pm.Model = None,
    ) -> None:
        self.idata, self._specification, self._model = idata, specification, model
        libraries = ("spatialbayes", "pymc", "nutpie", "arviz")
        self._record: dict[str, Any] = {
            "versions": {name: version(name) for name in libraries}
        } | record

    @property
    def model(self) -> pm.Model:
        """The PyMC model. A loaded fit builds it on first use."""
        if self._model is None:
            self._model = SpatialModel(self._specification)
            # PyMC's forward sampling redraws whatever depends on data that it cannot find here.
            self.idata["constant_data"] = xr.DataTree(traces.constants(self._model))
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
    def plot(self) -> FitPlots:
        """Figures, such as ``fit.plot.map("population")``."""
        return FitPlots(self)

    @property
    def _draws(self) -> Draws:
        posterior = self.idata.children["posterior"].to_dataset().transpose("chain", "draw", ...)
        return {str(name): v.values.reshape(-1, *v.shape[2:]) for name, v in posterior.items()}

    def summary(self) -> pd.DataFrame:
        """Mean, sd, median, equal-tailed 95% interval and diagnostics of all but the fields."""
        return summaries.table(self.idata, self._specification)

    def check(self) -> Checks:
        """Named checks with advice. ``.ok`` is false if the draws cannot be trusted."""
        return self._checks

    @cached_property
    def _checks(self) -> Checks:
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
        target
            What to predict; each model's card lists its targets. Default: its response.
        scale
            ``"observation"`` for a new observation, ``"expected"`` for its expectation, or
            ``"link"`` for the linear predictor.
        draws
            Adds the variable ``draws``, with this many joint draws of all units.
        exceed
            Adds ``exceedance``, the probability of being above this value.
        seed
            For the observation noise in intervals and draws.
        """
        return prediction.predict(
            self._specification, self._draws, new, target, scale, draws, exceed, seed
        )

    def residuals(self) -> xr.DataArray:
        """Pearson residuals of the response. ``sb.explore.moran`` measures their correlation."""
        rows, values = self._specification.residuals(self._draws)
        return cells.like(
            rows.spread(values).to_dataset(name="residual"), self._specification.axes
        )["residual"]

    def report(self, path: Target) -> None:
        """Write one self-contained HTML page with the summary, checks, priors and maps."""
        page.write(self, path, page.figures(self))

    def save(self, path: Target) -> None:
        """Write the draws, data and model description to one netCDF file."""
        specification = self._specification
        header = {
            "model": specification.kind,
            "arguments": specification.arguments,
            "priors": {name: prior.to_dict() for name, prior in specification.priors.items()},
            "sampling": self._record,
            "axes": specification.axes,
        }
        storage.write(path, self.idata, specification.data, header)

    def __repr__(self) -> str:
        sizes = self.idata["posterior"].sizes
        state = ", interrupted" if self._record["interrupted"] else ""
        return (
            f"<Fit of {self._specification.kind}: {sizes['chain']} x {sizes['draw']} draws{state}>"
        )


def load(path: Target) -> Fit:
    """Open a fit that ``fit.save`` wrote, in this release or an earlier one."""
    idata, data, header = storage.read(path)
    kind = models._KINDS[choose("model", header["model"], models._KINDS)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the model was made
        specification = kind(data, header["priors"], **header["arguments"])
    specification.axes = header["axes"]
    return Fit(idata, specification, header["sampling"])
