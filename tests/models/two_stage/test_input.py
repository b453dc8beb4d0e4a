"""What the misaligned models make of awkward input. Nothing here samples."""

import numpy as np
import pytest
import support
import xarray as xr
from invented_draws import invented_fit

import spatialbayes as sb

POPULATION, COVER = "people ~ height", "forest ~ height + people"
TRUTH = {
    "population_coef": [3.0, 0.01],
    "cover_coef": [0.5, 0.0, -0.01],
    "population_field_sd": 0.3,
    "cover_field_sd": 1.0,
}


@pytest.fixture(scope="module")
def data():
    return support.archipelago()


def changed(data, name, where, value):
    values = data[name].astype(float)
    values[where] = value
    return data.assign({name: values})


def two_stage(data, population=POPULATION, cover=COVER, trials=8, **more):
    return sb.models.two_stage(data, population, cover, trials, **more)


@pytest.mark.parametrize(
    ("name", "where", "value", "message"),
    [
        ("people", 1, -3, "negative in 1 places: '02'"),
        ("people", 2, 2.5, "fractional.*'03'"),
        ("people", 0, np.inf, "infinite.*'01'"),
        ("forest", (0, 1), 9, "above the number of trials.*x=1.5 y=0.5"),
        ("height", (0, 1), np.inf, "'height' is infinite.*x=1.5 y=0.5"),
        ("height", (0, 1), -9999, "'height' holds -9999"),
    ],
)
def test_bad_values_are_named_with_their_place(data, name, where, value, message):
    with pytest.raises(sb.DataError, match=message):
        two_stage(changed(data, name, where, value))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"population": "people ~ hieght"}, "Did you mean 'height'"),
        ({"population": "people ~ height + I(2 * height)"}, "collinear with 'height'"),
        ({"population": "people ~ 0 + height"}, "needs its intercept"),
        ({"population": "forest ~ height"}, "total by area"),
        ({"cover": "people ~ height"}, "layer of the grid"),
        ({"cover": "forest ~ scale(people)"}, "modelled quantity"),
        ({"trials": None}, "above the number of trials"),
        ({"trials": 8.5}, "fractional"),
        (
            {"priors": {"cover_feild_sd": sb.Prior("HalfNormal", sigma=1)}},
            "Did you mean 'cover_field_sd'",
        ),
        ({"priors": {"cover_field_sd": sb.Prior("Normal", mu=0, sigma=1)}}, "reaches outside"),
    ],
)
def test_bad_arguments(data, arguments, message):
    with pytest.raises(sb.DataError, match=message):
        two_stage(data, **arguments)


def test_a_missing_covariate_is_counted_and_its_pixel_left_out(data):
    with pytest.warns(sb.DataWarning) as caught:
        model = two_stage(changed(data, "height", (0, 0), np.nan))
    assert "1 of 27 cells lack a covariate" in str(caught[0].message)
    assert "partly cut off or nodata: '01'" in str(caught[1].message)
    assert 0 not in model.coords["pixel"]


def test_an_area_without_pixels_is_refused_not_lost(data):
    with pytest.raises(sb.DataError, match="no pixel with every covariate: '07'"):
        two_stage(data.isel(x=slice(0, 9)))


def test_a_missing_response_stays_in_the_graph(data):
    model = two_stage(changed(changed(data, "forest", (0, 0), np.nan), "people", 1, np.nan))
    assert 0 in model.coords["pixel"]
    assert 0 not in model.coords["observed_pixel"]
    assert set(model.coords["area"]) - set(model.coords["counted_area"]) == {"02"}


@pytest.mark.parametrize(
    "rearrange",
    [
        lambda d: d.isel(area=[4, 2, 6, 0, 1, 5, 3]),
        lambda d: d.isel(y=slice(None, None, -1)).transpose("x", "y", ...),
        lambda d: d.where(d["height"] > 0),
        lambda d: d.assign(height=d["height"] * 1e6 + 1e9),
        lambda d: d.assign(height=d["height"] * 1e-6),
    ],
)
def test_order_layout_and_units_do_not_change_the_model(data, rearrange):
    first, second = (
        two_stage(d, cover_field=False)._specification.second.pilot for d in (data, rearrange(data))
    )
    np.testing.assert_allclose(second.coef, first.coef, atol=0.03)
    np.testing.assert_allclose(second.coef_precision, first.coef_precision, rtol=0.1, atol=0.3)


def test_simulation_keeps_the_layout_and_follows_its_seed(data):
    flipped = data.transpose("x", "y", ...)
    model = two_stage(flipped)
    first, again, other = (sb.simulate(model, TRUTH, seed) for seed in (1, 1, 2))
    assert first.identical(again)
    assert not first["people"].equals(other["people"])
    assert first["forest"].dims == ("x", "y")
    assert first["height"].equals(flipped["height"])
    with pytest.raises(sb.DataError, match="Did you mean 'cover_field_sd'"):
        sb.simulate(model, {"cover_field_s": 1})


def test_simulated_totals_have_the_mean_of_the_formula(data):
    model = sb.models.disaggregation(data, POPULATION, within=None)
    field = np.array([0.3, -0.3, 0.1, -0.1, 0.2, -0.2, 1.0])
    totals = sb.simulate(model, {"coef": {"Intercept": 12, "height": 0.01}, "field": field}, 1)[
        "people"
    ]
    height = data["height"].values
    expected = np.exp(12 + 0.3 + 0.01 * height[:2, :3]) * [1, 1, 0.5]
    assert totals.sel(area="01") == pytest.approx(expected.sum(), rel=0.003)


def test_giving_one_slope_keeps_the_simulated_level_sensible(data):
    model = sb.models.disaggregation(data.assign(height=data["height"] + 1e5), POPULATION)
    totals = [
        sb.simulate(model, {"coef[height]": 0.01}, seed)["people"].median() for seed in range(9)
    ]
    assert 1 < np.median(totals) < 1e5


def test_masked_data_with_an_area_covariate_can_be_predicted(data):
    masked = data.assign(income=("area", np.arange(7.0))).where(data["height"] > 0)
    specification = sb.models.disaggregation(masked, "people ~ height + income")._specification
    draws = {"coef": np.zeros((2, 3)), "field": np.zeros((2, 7))}
    draws |= dict.fromkeys(["field_sd", "within_scale"], np.ones(2))
    people = specification.surface("population", specification.data, draws).block(slice(None))
    np.testing.assert_allclose(people.mean.sum(axis=1), int(data["people"].sum()))


def test_a_scenario_cannot_give_people_by_pixel():
    data = support.archipelago()
    fit = support.made_up(sb.models.disaggregation(data, "people ~ height", within=None), 2)
    grid = sb.data.grid({"height": data["height"], "people": data["height"]})
    with pytest.raises(sb.DataError, match="'people' was fitted by area"):
        fit.predict(grid)


def test_cover_on_another_grid_says_that_it_ignores_changed_totals(data):
    fit = invented_fit(two_stage(data), cover_coef=np.tile(TRUTH["cover_coef"], (400, 1)))
    shifted = {axis: data[axis].values[:2] + 0.1 for axis in ("y", "x")}
    other = xr.Dataset({"height": (("y", "x"), data["height"].values[:2, :2])}, shifted)
    people = data["people"].reset_coords(drop=True)
    same = fit.predict(other.assign(people=people[::-1]))
    with pytest.warns(sb.DataWarning, match="changes to 'people' are ignored"):
        doubled = fit.predict(other.assign(people=2 * people))
    np.testing.assert_array_equal(doubled["mean"], same["mean"])
    assert fit.predict(data.assign(people=2 * people))["mean"].sum() < fit.predict()["mean"].sum()
