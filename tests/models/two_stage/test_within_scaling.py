"""The size of the variation inside areas, for densities and for rates."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr
from support import made_up

import spatialbayes as sb
from spatialbayes.models.two_stage.population import Population


def strips(widths, height=8):
    """Areas side by side, of so many pixels across."""
    edges = np.cumsum([0, *widths])
    shapes = shapely.box(edges[:-1], 0, edges[1:], height)
    areas = gpd.GeoDataFrame({"people": np.full(len(widths), 1e6)}, geometry=shapes)
    axes = {"y": np.arange(height) + 0.5, "x": np.arange(sum(widths)) + 0.5}
    layer = xr.DataArray(np.ones((height, sum(widths))), axes)
    return sb.data.overlay(sb.data.areas(areas), sb.data.grid({"e": layer}))


def regression(data, **options):
    return sb.models.disaggregation(data, "people ~ 1", **options)._specification.stage.regression


def log_people(data, **values):
    fit = made_up(sb.models.disaggregation(data, "people ~ 1"), 4000, **values)
    return np.log(fit.predict(scale="expected", draws=4000)["draws"])


def test_unequal_areas_leave_less_inside_and_a_sliver_does_not_count_for_many():
    def sd(widths):
        return regression(strips(widths)).scaling.sd(1.0)

    usual = 1 / np.hypot(0.6, 1)
    assert sd([8] * 6) == pytest.approx(usual * np.exp(0.45 / 2))
    assert sd([1, 9] * 3) == pytest.approx(usual * np.exp((0.85 - np.log(3)) / 2))
    assert sd([1, 60] * 2) == pytest.approx(usual * np.exp(-0.75 / 2))
    data = strips([2] * 120)
    tiny = data["overlap_fraction"].where(data["overlap_area"] != data["area"][0], 1e-12)
    sliver = regression(data.assign_coords(overlap_fraction=tiny.reset_coords(drop=True)))
    assert sliver.scaling.sd(1.0) == sd([8] * 6)


def test_masked_ground_does_not_count_in_an_areas_size():
    data = strips([9] * 6)
    x = data["x"]
    data["e"] = data["e"] * ((x % 18 < 1) | (x % 18 > 9))
    masked = regression(data, exposure="e")
    assert masked.scaling.sd(1.0) == pytest.approx(regression(strips([1, 9] * 3)).scaling.sd(1.0))


@pytest.mark.parametrize(
    ("exposure", "scaling"),
    [
        (lambda x: 1.0 * (x % 4 > 2), "density"),
        (lambda x: np.minimum(100, 40 * (x % 6)), "density"),
        (lambda x: np.exp(x % 6), "rate"),
        (lambda x: 1e-3 * np.exp(x % 6), "rate"),
    ],
)
def test_a_mask_leaves_a_density_and_a_population_makes_a_rate(exposure, scaling):
    data = strips([6] * 4)
    data["e"] = data["e"] * exposure(data["x"])
    own = sb.models.disaggregation(data, "people ~ 1", exposure="e")._specification
    assert own.arguments["scaling"] == scaling
    assert ("(1 + field_sd)" in " ".join(own.describe().equations)) == (scaling == "rate")


def test_the_contrast_between_corners_has_the_dense_variance():
    """At a small scale, where the correction for mean shares is negligible."""
    data = strips([8] * 3)
    logs = log_people(data, within_scale=0.01, field_sd=0.8).isel(x=slice(8))
    found = (logs.isel(x=0, y=0) - logs.isel(x=-1, y=-1)).values
    own = regression(data).within
    laplacian = -own.adjacency[:64][:, :64].toarray()
    laplacian -= np.diag(laplacian.sum(axis=1))
    contrast = np.r_[1, np.zeros(62), -1]
    variance = contrast @ np.linalg.pinv(laplacian) @ contrast
    median_sd = 0.01 * np.exp(0.45 / 2) * 0.8 / np.hypot(0.6, 0.8)
    # The mean size of a normal whose sd is log-normal.
    expected = median_sd * np.sqrt(2 * variance / np.pi) * np.exp(0.8**2 / 2)
    assert np.abs(found).mean() == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("field_sd", [0.5, 4.0])
def test_the_sampled_people_are_those_that_prediction_gives(field_sd, rng, monkeypatch):
    """A second stage sees the field within areas through a graph of its own."""
    built, add = [], Population.add
    monkeypatch.setattr(Population, "add", lambda *given, **_: built.append(add(*given)))
    model = sb.models.disaggregation(strips([2, 5, 9], 3), "people ~ 1")
    own, people, field = model._specification, built[0].people, np.array([-1.0, 0.2, 0.8])
    stage = own.stage
    values = {"coef": np.zeros(1), "field": field, "field_sd": field_sd, "within_scale": 1.2}
    values |= {effect.name: effect.draw({}, rng) for effect in stage.within_effects}
    given = {model[name]: value for name, value in values.items()}
    found = people.eval(given, mode="FAST_COMPILE", on_unused_input="ignore")
    imputed = stage.imputation({name: np.array([v]) for name, v in values.items()}, own.data)
    np.testing.assert_allclose(found, stage.pieces.by_pixel(imputed.joint(np.zeros(1, int))[0]))
