"""Small simulated maps, and dense formulas to test against."""

import warnings
from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pytensor
import pytensor.tensor as pt
import shapely
import xarray as xr
from pytensor.compile import Mode
from pytensor.graph import graph_replace, rewrite_graph
from pytensor.graph.traversal import toposort
from scipy import linalg, stats

import spatialbayes as sb
from spatialbayes.inference.posterior import Posterior
from spatialbayes.outputs.predictive_densities import Conditional
from spatialbayes.parameters.priors import to_scipy  # noqa: F401 - for the tests

# Four areas on a mainland, two on a second component, and an island. Borders cut through pixels.
BOXES = {
    "01": (0, 0, 2.5, 2),
    "02": (2.5, 0, 5, 2),
    "03": (0, 2, 1.5, 4),
    "04": (1.5, 2, 5, 4),
    "05": (6, 0, 8, 1.5),
    "06": (6, 1.5, 8, 3),
    "07": (9, 3, 10, 4),
}
LINKS = [(0, 1), (0, 2), (0, 3), (1, 3), (2, 3), (4, 5)]


def frame(boxes=BOXES, crs=None, **columns):
    shapes = [shapely.box(*box) for box in boxes.values()]
    return gpd.GeoDataFrame({"code": list(boxes), **columns}, geometry=shapes, crs=crs)


def shaped(points):
    table = points.drop_vars("spatial_ref").to_dataframe()
    return gpd.GeoDataFrame(
        table, geometry=shapely.points(table[["x", "y"]]), crs=points["x"].rio.crs
    )


def layer(values, step=1.0, corner=(0.0, 0.0), crs=None):
    values = np.asarray(values, dtype=float)
    y, x = (corner[1 - k] + step * (np.arange(values.shape[k]) + 0.5) for k in (0, 1))
    result = xr.DataArray(values, {"y": y, "x": x}, ("y", "x"))
    return result.rio.write_crs(crs) if crs else result


def archipelago(people=(310, 95, 240, 420, 130, 88, 25)):
    rng = np.random.default_rng(3)
    grid = {
        "height": layer(rng.normal(100, 30, (4, 10))),
        "forest": layer(rng.integers(0, 9, (4, 10))),
    }
    return sb.data.overlay(sb.data.areas(frame(people=people), id="code"), sb.data.grid(grid))


def adjacency(links, size):
    matrix = np.zeros((size, size))
    for first, second in links:
        matrix[first, second] = matrix[second, first] = 1.0
    return matrix


def rook(mask):
    places = np.argwhere(mask)
    return (np.abs(places[:, None] - places).sum(axis=-1) == 1).astype(float)


def icar_covariance(links):
    """The pseudo-inverse of the Laplacian, with unit variance for islands."""
    degree = links.sum(axis=1)
    return np.linalg.pinv(np.diag(degree) - links, hermitian=True, rtol=1e-10) + np.diag(
        degree == 0
    )


def singular_normal(x, covariance):
    """Log density on the subspace that the covariance spans."""
    basis = linalg.orth(covariance, 1e-10)
    assert np.allclose(basis @ (basis.T @ x), x, atol=1e-9), "the constraints do not hold"
    return stats.multivariate_normal(cov=basis.T @ covariance @ basis).logpdf(basis.T @ x)


def numerical_jacobian(function, x, step=1e-5):
    return np.transpose(
        [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]
    )


def _labels_of(transformed):
    name = transformed.rsplit("_", 3)[0] if transformed.endswith("__") else transformed
    return f"{name.removesuffix('_partial')}_index"


class Density:
    """A model's log density, gradient and free variables at a flat position, without numba.

    ``names`` are the variables that a formula is the density of.
    """

    def __init__(self, model, deterministics=False):
        self.shapes = [
            tuple(size or len(model.coords[_labels_of(value.name)]) for size in value.type.shape)
            for value in model.value_vars
        ]
        self.size = int(sum(np.prod(shape) for shape in self.shapes))
        self.names = [variable.name for variable in model.free_RVs]
        density = rewrite_graph(model.logp(), include=("merge", "canonicalize"))
        long = [node for node in toposort([density]) if node.op == pt.add and len(node.inputs) > 30]
        if long:  # PyTensor's Python mode cannot add that many at once
            density = graph_replace(density, {node.outputs[0]: sum(node.inputs) for node in long})
        gradient = pt.concatenate([g.ravel() for g in pt.grad(density, model.value_vars)])
        self._variables = [*model.free_RVs, *model.deterministics * deterministics]
        outputs = [density, gradient], model.replace_rvs_by_values(self._variables)
        inverses = [
            rv if (t := model.rvs_to_transforms[rv]) is None else t.forward(rv, *rv.owner.inputs)
            for rv in model.free_RVs
        ]
        inverse = pt.concatenate([part.ravel() for part in model.replace_rvs_by_values(inverses)])
        outputs = *outputs, inverse
        self._density, self._values, self._inverse = (
            pytensor.function(model.value_vars, out, mode=Mode("py", "merge")) for out in outputs
        )

    def _split(self, position):
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes])
        return [
            p.reshape(s) for p, s in zip(np.split(position, ends[:-1]), self.shapes, strict=True)
        ]

    def values(self, position):
        values = self._values(*self._split(position))
        return {v.name: value for v, value in zip(self._variables, values, strict=True)}

    def assert_equals(self, formula, position, tolerance=1e-5):
        """``formula(values)`` is the density of the variables; the Jacobian is numerical."""

        def flat(at):
            values = self.values(at)
            return np.concatenate([np.ravel(values[name]) for name in self.names])

        def dense(at):
            volume = np.log(linalg.svdvals(numerical_jacobian(flat, at, 1e-4))).sum()
            return formula(self.values(at)) + volume

        value, gradient = self._density(*self._split(position))
        np.testing.assert_allclose(self._inverse(*self._split(position)), position, atol=1e-6)
        np.testing.assert_allclose(value, dense(position), rtol=1e-8, atol=tolerance)
        own = numerical_jacobian(lambda at: self._density(*self._split(at))[0], position)
        np.testing.assert_allclose(gradient, own, rtol=1e-5, atol=tolerance)
        direction = np.random.default_rng(1).normal(size=self.size) * 1e-4
        slope = (dense(position + direction) - dense(position - direction)) / 2
        np.testing.assert_allclose(gradient @ direction, slope, rtol=1e-3, atol=tolerance / 100)


def quick_fit(model, **settings):
    """A fit that need not pass its checks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.FitWarning)
        return sb.fit(model, **{"seed": 1, "cores": 1, "progress": False} | settings)


def converged_fit(model, seed=1):
    """A fit at the defaults, which has to meet the convergence targets."""
    fit = quick_fit(model, seed=seed)
    table = fit.summary()
    assert table.r_hat.max() <= 1.01, table
    assert table.ess_bulk.min() >= 400, table
    assert not fit.idata["sample_stats"]["diverging"].any()
    assert fit.check().ok, fit.check()
    return fit


def assert_recovers(fit, truth, within=3.5):
    table = fit.summary().loc[list(truth)].assign(truth=truth)
    assert (abs(table["mean"] - table["truth"]) < within * table["sd"]).all(), table


def scored_by(log_density):
    """A stand-in for a model whose conditional densities are this (draws, units) matrix."""
    units = np.arange(log_density.shape[1])
    return SimpleNamespace(
        scored=[SimpleNamespace(y=units, ends=[units, units], rows=units, transform=None)],
        labels=units,
        unit="one column",
        no_loo="",
        categories={},
        conditionals=lambda _: [Conditional(units, log_density, lambda _: log_density)],
    )


def made_up(model, count=400, **values):
    """A disaggregation whose draws all have these values."""
    own = model._specification
    draws = {
        "coef": np.zeros(own.stage.coefficients.shape),
        "field": np.zeros(own.data.sizes["area"]),
    }
    draws |= {"field_sd": 0.5, "within_scale": 1.35} | values
    dims = {"coef": ["term"], "field": ["area"]}
    posterior = {
        n: (["chain", "draw", *dims.get(n, [])], np.array([[v] * count])) for n, v in draws.items()
    }
    return Posterior(xr.DataTree.from_dict({"posterior": xr.Dataset(posterior)}), own, {})
