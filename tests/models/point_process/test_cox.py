"""The log-Gaussian Cox process. benchmarks/ has its calibration, and its fit of bei."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import shapely
import support
import xarray as xr
from hypothesis import given, settings, strategies as st
from pytensor.compile import Mode

import spatialbayes as sb
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.models.point_process.cox.cells import CountCells
from spatialbayes.models.point_process.cox.model import poisson_tiles
from spatialbayes.models.point_process.trend import Trend, share_design
from spatialbayes.parameters.priors import Priors

HOLED = shapely.box(0, 0, 10, 10).difference(shapely.Point(7, 7).buffer(1.5))
FORMULA = "~ wet + offset(log(effort))"
TRUTH = {"coef[Intercept]": 0.5, "coef[wet]": 0.8, "field_sd": 1.0, "lengthscale": 1.2}


def layers(side=5):
    wet, effort = np.random.default_rng(0).normal(size=(2, side, side))
    found = {"wet": wet, "effort": np.exp(effort / 2)}
    return xr.Dataset({name: support.layer(own, 10 / side) for name, own in found.items()})


def cox(data, formula=FORMULA, **options):
    options = {"field": "matern32", "spacing": 0.7} | options
    return sb.models.point_process(data, formula, **options)


def blank(side=5):
    return sb.data.pattern(HOLED_POINTS, HOLED, layers(side))


HOLED_POINTS = np.random.default_rng(0).uniform(0, 5, (30, 2))


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """Saved and opened again."""
    data, path = sb.simulate(cox(blank()), TRUTH, seed=1), tmp_path_factory.mktemp("cox") / "fit.nc"
    support.quick_fit(cox(data), draws=200, chains=2, tune=150).save(path)
    return sb.load(path)


def test_a_fit_recovers_a_simulated_process(fit, tmp_path):
    support.assert_recovers(fit, TRUTH)
    assert {fit.check()[name].status for name in ("lattice", "quadrature", "close pairs")} == {
        "pass"
    }
    fit.report(tmp_path / "fit.html")
    assert "log-Gaussian Cox" in (tmp_path / "fit.html").read_text()
    assert set(fit.to_arviz().children) == {"posterior", "sample_stats"}
    with pytest.raises(sb.DataError, match="cross_validate"):
        fit.loo()


@settings(max_examples=6)
@given(seed=st.integers(0, 999), across=st.integers(8, 60))
def test_cells_hold_the_window_and_its_points_exactly(seed, across):
    rng = np.random.default_rng(seed)
    window = shapely.MultiPoint(rng.uniform(0, 10, (9, 2))).convex_hull - shapely.box(4, 4, 5.3, 5)
    places = np.r_[rng.uniform(0, 10, (60, 2)), np.unique(shapely.get_coordinates(window), axis=0)]
    table = pd.DataFrame(places[shapely.intersects_xy(window, *places.T)], columns=["x", "y"])
    table["kind"] = np.where(np.arange(len(table)) % 3, "a", "b")
    grid = layers(13)
    trend = Trend(
        Pattern.of(sb.data.pattern(table, window, grid, mark="kind")), f"{FORMULA} + kind"
    )
    share_design([trend], Priors(None))
    cells = CountCells(trend, poisson_tiles(trend), across)
    pixels = grid.to_dataframe().reset_index()
    boxes = shapely.box(*(pixels[axis] + sign * 5 / 13 for sign in (-1, 1) for axis in "xy"))
    searched = shapely.area(np.asarray(boxes) & window) * pixels["effort"]
    expected = searched.sum() * np.array([2, 0, 1]) + [0, 2 * searched @ pixels["wet"], 0]
    np.testing.assert_allclose(cells.exposure @ cells.matrix, expected, rtol=1e-6, atol=1e-6)
    assert cells.counts.sum() == len(table)
    assert cells.counts @ cells.matrix[:, 2] == pytest.approx(np.sum(table["kind"] == "b"))


def test_the_likelihood_is_that_of_a_poisson_process_given_the_field(fit):
    """Against a sum over the points less a fine integral, both from the maps that users get."""
    own, pair = fit._specification, {name: v[[0, 300]] for name, v in fit._draws.items()}
    places = np.stack(np.meshgrid(*[np.arange(0.02, 10, 0.04)] * 2), -1).reshape(-1, 2)
    sites = np.r_[own.pattern.xy, places[shapely.contains_xy(HOLED, *places.T)]]
    new = sb.data.extract(sb.data.points(pd.DataFrame(sites, columns=["x", "y"])), layers())
    logs, count = own.surface("intensity", new, pair).block(slice(None)).link, len(own.pattern.xy)
    direct = logs[:, :count].sum(axis=1) - 0.04**2 * np.exp(logs[:, count:]).sum(axis=1)
    fine = type(own)(own.data, own.priors, **own.arguments | {"quadrature": 250})
    mean = fine._expected(pair, np.arange(len(fine.cells.counts)))
    area = np.bincount(fine.cells.pieces.cell, fine.cells.pieces.area)
    np.testing.assert_allclose(
        np.log(mean / area) @ fine.cells.counts - mean.sum(1), direct, atol=1
    )
    mean = own._expected(pair, np.arange(len(own.cells.counts)))
    at = {name: values[0] for name, values in pair.items()}
    graph = fit.model["response"].owner.inputs[2]
    free = {variable: at[variable.name] for variable in fit.model.free_RVs}
    predictor = graph.eval(free, mode=Mode("py", None), on_unused_input="ignore")
    np.testing.assert_allclose(np.exp(predictor) * own.cells.exposure, mean[0], rtol=1e-3)


def test_the_gradient_through_the_grid_is_the_transposed_loadings(fit, rng):
    effect, rows = fit._specification.effects[0], np.arange(3, 700, 2)
    x, by, matrix = (
        rng.normal(size=effect.field.size),
        rng.normal(size=len(rows)),
        effect.loadings(rows),
    )
    with pm.Model():
        found = effect.at(values := pt.vector(), rows)
    for ours, dense in ((found, matrix @ x), (pt.grad((found * by).sum(), values), by @ matrix)):
        ours = ours.eval({values: x}, mode=Mode("py", None), on_unused_input="ignore")
        np.testing.assert_allclose(ours, dense, atol=1e-12)


def test_totals_follow_the_field_inside_coarse_pixels(fit):
    own, strip = fit._specification, shapely.box(0, 0, 10 * 3 / 14, 10)  # three columns of tiles
    whole, count = fit.totals(), len(own.pattern.xy)
    assert whole["mean"].item() == pytest.approx(count, rel=0.02)
    assert whole["sd"].item() == pytest.approx(np.sqrt(count), rel=0.2)
    inside = own._expected(fit._draws, np.flatnonzero(own.cells.xy[:, 0] < 10 * 3 / 14))
    assert fit.totals(strip)["mean"].item() == pytest.approx(inside.sum(axis=1).mean(), rel=0.03)
    pixels = shapely.box(0, 0, 4, 10)  # each of 4 units of area
    by_weight, by_area = (fit.totals(pixels, weights=w)["mean"].item() for w in (4, None))
    assert by_weight == pytest.approx(by_area)


def test_the_field_predicts_hidden_tiles_and_passes_envelopes_that_poisson_fails(fit):
    poisson = support.quick_fit(
        sb.models.point_process(fit.data, FORMULA), draws=200, chains=2, tune=150
    )
    r = np.linspace(0.1, 1.5, 10)
    right, wrong = (sb.patterns.envelope(f, "L", 19, r=r, seed=1) for f in (fit, poisson))
    assert wrong["p_value"] <= 0.1 < right["p_value"]
    tiles = fit._specification.tiles.rows
    chequers = xr.DataArray(np.indices(tiles.shape).sum(axis=0) % 2, tiles.data.coords, ("y", "x"))
    with pytest.warns(sb.FitWarning):  # the chains are short
        table = sb.compare(
            {"cox": fit, "poisson": poisson}, "block", folds=chequers, progress=False
        )
    assert table.index[0] == "cox" and table.loc["cox", "coverage"] > 0.9
    assert table.loc["poisson", "elpd_diff"] < -20


@pytest.mark.parametrize("field", [None, "matern32"])
def test_a_refit_never_sees_the_hidden_tiles(fit, field):
    own = fit._specification if field else sb.models.point_process(fit.data, FORMULA)._specification
    hidden = np.arange(20, 90)
    reduced, lost = own.without(hidden), own.scored[0].y[hidden].sum()
    family = reduced.counts.regression.family if field else None
    seen = family.y.sum() if field else len(reduced.pseudo.rows)
    assert lost > 30 and seen == len(own.pattern.xy) - lost
    exposure = family.size.sum() if field else reduced.pseudo.objective.weight.sum()
    cells = fit._specification.cells
    kept = ~np.isin(cells.tile, own.tiles.rows.index[hidden])
    assert exposure == pytest.approx(cells.exposure[kept].sum(), rel=0.01)


def test_checks_say_when_the_lattice_or_the_cells_are_too_coarse(fit):
    with pytest.warns(sb.FitWarning, match="too coarse for that range"):
        fine = sb.simulate(cox(blank()), TRUTH | {"lengthscale": 0.1}, seed=1)
    assert fine.sizes["point"]
    draws = fit._draws | {"lengthscale": fit._draws["lengthscale"] / 10}
    assert fit._specification.checks(draws)[0].status == "warn"
    speckled = sb.simulate(sb.models.point_process(blank(50), FORMULA), {"coef": [1, 1]}, seed=1)
    for quadrature, status in ((14, "warn"), ("auto", "pass")):
        own = cox(speckled, quadrature=quadrature)._specification
        values = {"coef": np.ones((2, 2)), "field": np.zeros((2, own.effects[0].field.size))}
        assert own.cell_checks(values)[0].status == status
    twins = np.r_[own.pattern.xy, own.pattern.xy * (1 - 1e-6)]
    twinned = sb.data.pattern(twins[shapely.contains_xy(HOLED, *twins.T)], HOLED, layers(50))
    own = cox(twinned)._specification
    values = {"coef": np.array([[1.7, 1.0]] * 9), "field": np.zeros((9, own.effects[0].field.size))}
    assert own.cell_checks(values)[1].status == "note"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": "icar"}, "Unknown field"),
        ({"field": None}, "spacing= needs a field"),
        ({"interaction": sb.patterns.Strauss(1)}, "no interaction or border"),
        ({"varying": ["wet"]}, "needs several patterns"),
        ({"spacing": -1}, "positive"),
        ({"quadrature": 10**4}, "above this model's limit"),
        ({"formula": "~ offset(log(wet))"}, "infinite or undefined"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(sb.DataError, match=message):
        cox(blank(), **options)


def test_a_runaway_replicate_is_named_once(rng):
    data = sb.data.pattern(rng.uniform(size=(30, 2)), (0, 1, 0, 1))
    own = sb.models.point_process(data, "~ 1", field="matern32", spacing=0.1)._specification
    draws = {"coef": np.full((2, 1), 10.5), "field_sd": np.full(2, 0.01)}
    with pytest.warns(sb.FitWarning, match="where 30 were seen") as caught:
        list(own.replicates(draws | {"lengthscale": np.full(2, 0.2)}, 2, rng))
    assert len(caught) == 1
