"""A small design for each factory, with priors that keep simulated data plausible."""

from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import spatialbayes as sb
from benchmarks import forests, landscapes
from spatialbayes import Prior
from spatialbayes.models.base import SpatialModel
from spatialbayes.models.two_stage.disaggregation import Disaggregation


def normal(mu, sigma):
    return Prior("Normal", mu=mu, sigma=sigma)


def around(median, sigma=0.5):
    return Prior("LogNormal", mu=np.log(median), sigma=sigma)


def grid(side, **more):
    rng, mask = np.random.default_rng(0), np.ones((side, side), bool)
    layers = {"a": landscapes.smooth_noise(rng, mask.shape, 1), "b": rng.normal(size=mask.shape)}
    return landscapes.on_grid(mask, **layers, z=rng.poisson(3, mask.shape), **more)


def sites(count):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(size=(count, 2)), columns=["x", "y"])
    columns = {"a": rng.normal(size=count), "w": rng.normal(size=count), "z": rng.poisson(3, count)}
    return sb.data.points(table.assign(**columns))


def two_stage():
    priors = {
        "population_coef[Intercept]": normal(4, 0.5),
        "population_coef": normal(0, 0.4),
        "population_field_sd": Prior("HalfNormal", sigma=0.7),
        "cover_coef[Intercept]": normal(0.5, 0.5),
        "cover_coef[slope]": normal(0, 0.5),
        "cover_coef[people]": normal(0, 0.008),
        "cover_field_sd": Prior("HalfNormal", sigma=1),
    }
    formulas = {"population": "people ~ elevation", "cover": "forest ~ slope + people"}
    return landscapes.province(120, 12), partial(sb.models.two_stage, **formulas, trials=16), priors


def disaggregation():
    priors = {"coef_at_mean": normal(2, 1), "coef": normal(0, 0.5)}
    priors |= {"field_sd": Prior("HalfNormal", sigma=1)}
    make = partial(sb.models.disaggregation, formula="people ~ elevation + slope", within=None)
    return landscapes.province(200, 25), make, priors


def within():
    """At the default priors on slopes and within_scale, with an exposure."""
    priors = {"coef_at_mean": normal(1, 1), "field_sd": Prior("HalfNormal", sigma=1)}
    data = landscapes.province(200, 25)
    data["exposed"] = (
        0 * data["slope"] + np.random.default_rng(0).poisson(3, data["slope"].shape) + 0.1
    )
    return (
        data,
        partial(sb.models.disaggregation, formula="people ~ elevation", exposure="exposed"),
        priors,
    )


def parks():
    """Always with the term for nearly empty areas, which about half of the data sets then have."""
    priors = {"coef_at_mean": normal(6, 1), "field_sd": Prior("HalfNormal", sigma=1)}
    options = {"formula": "people ~ elevation", "within": "field", "scaling": "density"}

    def make(own, priors):
        return SpatialModel(Disaggregation(own, priors, **options, parks=True))

    return landscapes.province(500, 70), make, priors


def also():
    """With the totals of squares of 4 by 4 pixels too."""
    priors = {"coef_at_mean": normal(3, 1), "field_sd": Prior("HalfNormal", sigma=1)}
    data = landscapes.province(200, 25)
    x, y = (own.ravel() for own in np.meshgrid(data["x"], data["y"]))
    pixels = gpd.GeoDataFrame(
        {"square": x // 4 * 100 + y // 4}, geometry=shapely.box(x - 0.5, y - 0.5, x + 0.5, y + 0.5)
    )[data["slope"].notnull().values.ravel()]
    squares = sb.data.areas(pixels.dissolve("square").assign(people=0.0))

    def make(own, priors):
        if "also_total" in own:
            return sb.models.disaggregation(own, "people ~ elevation", also=own, priors=priors)
        empty = own.assign(people=0 * own["people"])  # the first totals only need to agree
        return sb.models.disaggregation(empty, "people ~ elevation", also=squares, priors=priors)

    return data, make, priors


def two_stage_within():
    data, make, priors = two_stage()
    return data, partial(make, within="field"), priors


def car_regression():
    return grid(9), partial(sb.models.car_regression, formula="z ~ a + b"), None


def deforestation():
    priors = {
        "base_trend_at_mean": around(0.5),
        "cohort_spurt": around(0.6, 0.3),
        "baseline_cover": around(0.5, 0.15),
        "relief_gain": normal(0.12, 0.04),
        "noise_sd": around(0.06, 0.3),
    }
    return forests.simulated(200), partial(sb.models.deforestation, **forests.LAYERS), priors


def kriging():
    return sites(60), partial(sb.models.kriging, formula="z ~ a"), None


def cokriging():
    return sites(20), partial(sb.models.cokriging, formulas=["z ~ 1", "w ~ 1"]), None


def glmm():
    priors = {"coef_at_mean": normal(1, 0.7), "coef": normal(0, 0.4)}
    priors |= {
        "smooth_sd": Prior("HalfNormal", sigma=0.4),
        "field_sd": Prior("HalfNormal", sigma=0.7),
    }
    return grid(9), partial(sb.models.glmm, formula="z ~ a + s(b, k=5)", field="bym2"), priors


def glmm_points():
    priors = {"coef_at_mean": normal(1, 0.7), "coef": normal(0, 0.4)}
    priors |= {"field_sd": Prior("HalfNormal", sigma=0.8)}
    return sites(50), partial(sb.models.glmm, formula="z ~ a"), priors


def transitions():
    data = grid(18, old=1.0, new=np.random.default_rng(1).integers(1, 4, (18, 18)))
    priors = {}
    for name in ("1_to_2", "1_to_3"):
        priors |= {f"{name}_coef_at_mean": normal(-1, 0.4), f"{name}_coef": normal(0, 0.7)}
    make = partial(sb.models.transitions, before="old", after="new", terms="s(a, k=4)", field=3)
    return data, make, priors


def point_process():
    data = sb.data.pattern(pd.DataFrame({"x": [4.0], "y": [4.0]}), (0, 9, 0, 9), grid(9)[["a"]])
    priors = {"coef_at_mean": normal(0, 0.7), "coef[a]": normal(0, 0.5), "coef[x]": normal(0, 0.1)}
    return data, partial(sb.models.point_process, formula="~ a + x", quadrature=72), priors


def cox():
    """In a window with a hole, with search effort. Each fit chooses its own lattice and cells."""
    window = shapely.box(0, 0, 9, 9).difference(shapely.Point(6, 6).buffer(1.3))
    layers = grid(9)[["a", "b"]]
    data = sb.data.pattern(np.array([[3.0, 3.0]]), window, layers.assign(b=np.exp(layers["b"] / 3)))
    priors = {"coef_at_mean": normal(0.7, 0.4), "coef[a]": normal(0, 0.5)}
    priors |= {"field_sd": around(0.8, 0.3), "lengthscale": around(1.2, 0.3)}
    options = {"formula": "~ a + offset(log(b))", "field": "matern32"}
    return data, partial(sb.models.point_process, **options), priors


CASES = {
    case.__name__: case
    for case in (
        *(two_stage, two_stage_within, disaggregation, within, parks, also),
        *(car_regression, deforestation, kriging),
        *(cokriging, glmm, glmm_points, transitions, point_process, cox),
    )
}
