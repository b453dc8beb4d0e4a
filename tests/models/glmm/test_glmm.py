import numpy as np
import pandas as pd
import pytest
import support
import xarray as xr
from scipy import linalg, stats

import spatialbayes as sb
from benchmarks import landscapes
from spatialbayes.models.glmm import specification

LINKS = support.adjacency(support.LINKS, 7)
COEF = {
    "coef[Intercept]": sb.Prior("Normal", mu=0, sigma=2),
    "coef": sb.Prior("Normal", mu=0, sigma=1),
}


@pytest.fixture(scope="module")
def panel():
    """Three years with a gap, two rows per area and year, in no order."""
    rng = np.random.default_rng(2)
    table = pd.MultiIndex.from_product(
        [support.BOXES, [2001, 2002, 2004], ["f", "m"]], names=["code", "year", "sex"]
    ).to_frame(index=False)
    table = table.assign(
        x=rng.normal(size=42), births=rng.uniform(5, 50, 42), cases=rng.poisson(20, 42) * 1.0
    )
    table.loc[5, "cases"] = np.nan
    return sb.data.join(
        sb.data.areas(support.frame(), id="code"),
        table.sample(frac=1, random_state=1),
        "code",
        several=True,
    )


def panel_model(data):
    return sb.models.glmm(
        data, "cases ~ x", exposure="births", field="bym2", groups=["sex"], time="year", priors=COEF
    )


def test_bym2_in_time_with_groups_equals_the_dense_formula(panel, rng, monkeypatch):
    monkeypatch.setattr(specification, "MOST_DENSE", 0)  # as on large maps
    area, step = panel["row_area"].values.astype(int) - 1, panel["year"].values - 2001
    scaled = support.icar_covariance(LINKS)
    for block in (slice(0, 4), slice(4, 6)):
        scaled[block, block] /= stats.gmean(np.diag(scaled)[block])

    def formula(v):
        time = v["field_sd"] ** 2 * linalg.toeplitz(v["time_correlation"] ** np.arange(4))
        walk = v["time_sd"] ** 2 * support.icar_covariance(
            support.adjacency([(0, 1), (1, 2), (2, 3)], 4)
        )
        field = v["field_structured"] + v["field_unstructured"] + v["time_effect"][:, None]
        eta = (
            v["coef"][0]
            + v["coef"][1] * panel["x"].values
            + field[step, area]
            + v["group_sex"][(panel["sex"].values == "m") * 1]
        )
        return (
            stats.norm(0, [2, 1]).logpdf(v["coef"]).sum()
            + stats.halfnorm(scale=[2.5, 1, 1])
            .logpdf([v["field_sd"], v["time_sd"], v["group_sex_sd"]])
            .sum()
            + support.singular_normal(
                v["field_structured"].ravel(), v["spatial_share"] * np.kron(time, scaled)
            )
            + support.singular_normal(
                v["field_unstructured"].ravel(), (1 - v["spatial_share"]) * np.kron(time, np.eye(7))
            )
            + support.singular_normal(v["time_effect"], walk)
            + stats.norm(0, v["group_sex_sd"]).logpdf(v["group_sex"]).sum()
            + np.nansum(
                stats.poisson(panel["births"].values * np.exp(eta)).logpmf(panel["cases"].values)
            )
        )

    density = support.Density(panel_model(panel))
    density.assert_equals(formula, rng.normal(0, 0.4, density.size))


@pytest.mark.parametrize(("field", "noise"), [("leroux", 1.0), ("car", 0.05)])
def test_gaussian_with_a_proper_field_equals_the_dense_formula(field, noise, rng):
    y, degree = rng.normal(size=7), LINKS.sum(axis=1)
    mass = np.maximum(degree, 1) if field == "car" else np.ones(7)
    free = linalg.null_space([mass * (degree > 0)])

    def formula(v):
        rho = v["dependence"]
        precision = np.diag(rho * np.maximum(degree, 1) + (1 - rho) * mass) - rho * LINKS
        covariance = v["field_sd"] ** 2 * free @ np.linalg.inv(free.T @ precision @ free) @ free.T
        return (
            stats.norm(0, 2).logpdf(v["coef"][0])
            + stats.halfnorm(scale=[2.5 * y.std(), noise])
            .logpdf([v["field_sd"], v["noise_sd"]])
            .sum()
            + support.singular_normal(v["field"], covariance)
            + stats.norm(v["coef"][0] + v["field"], v["noise_sd"]).logpdf(y).sum()
        )

    data = sb.data.areas(support.frame(y_=y), id="code")
    model = sb.models.glmm(
        data,
        "y_ ~ 1",
        "gaussian",
        field,
        priors={
            "coef[Intercept]": COEF["coef[Intercept]"],
            "noise_sd": sb.Prior("HalfNormal", sigma=noise),
        },
    )
    density = support.Density(model)
    density.assert_equals(formula, rng.normal(0, 0.4, density.size))


RECOVERY = {
    "gaussian": ("icar", {"noise_sd": 0.5}),
    "poisson": ("leroux", {"dependence": 0.8}),
    "negative_binomial": ("icar", {"overdispersion": 0.3}),
    "zero_inflated_poisson": ("car", {"dependence": 0.9, "zero_probability": 0.25}),
    "binomial": (None, {}),
    "ordinal": ("icar", {"cutpoint[2|3]": 1.2, "cutpoint[3|4]": 2.5}),
}


@pytest.mark.parametrize("family", RECOVERY)
def test_every_family_recovers_its_parameters(family, rng):
    mask, (field, own) = landscapes.island(400, rng), RECOVERY[family]
    blank = landscapes.on_grid(
        mask,
        z=rng.normal(size=mask.shape),
        n=rng.integers(4, 9, mask.shape),
        y_=rng.integers(1, 5, mask.shape),
    )
    size = (
        {"trials": "n"}
        if family == "binomial"
        else {}
        if family in ("gaussian", "ordinal")
        else {"exposure": "n"}
    )
    truth = {"coef[Intercept]": 0.8, "coef[z]": -0.5, **own} | ({"field_sd": 0.8} if field else {})
    data = sb.simulate(sb.models.glmm(blank, "y_ ~ z", family, field, **size), truth, seed=1)
    fit = support.converged_fit(sb.models.glmm(data, "y_ ~ z", family, field, **size))
    support.assert_recovers(fit, truth)
    predicted = fit.predict()
    assert (
        (predicted["lower"] <= data["y_"]) & (data["y_"] <= predicted["upper"])
    ).sum() > 0.93 * 400
    noise = np.sqrt(predicted["sd"] ** 2 - fit.predict(scale="expected")["sd"] ** 2)
    np.testing.assert_allclose(fit.residuals(), (data["y_"] - predicted["mean"]) / noise)


def test_nc_sids_converges_and_names_what_the_data_leave_open():
    data = sb.datasets.load("nc_sids")
    fit = support.converged_fit(
        sb.models.glmm(data, "SID74 ~ I(NWBIR74 / BIR74)", exposure="BIR74")
    )
    assert "about spatial_share" in fit.check()["identification"].message
    assert fit.predict()["mean"].sum() == pytest.approx(int(data["SID74"].sum()), rel=0.01)
    doubled = data.isel(area=[7, 3]).pipe(
        lambda d: d.assign(BIR74=2 * d["BIR74"], NWBIR74=2 * d["NWBIR74"])
    )
    np.testing.assert_allclose(fit.predict(doubled)["mean"], 2 * fit.predict()["mean"][[7, 3]])


def test_both_glasgow_components_converge(shared_data):
    zones = sb.data.areas(shared_data / "glasgow/zones.gpkg", id="IZ")
    fit = support.converged_fit(
        sb.models.glmm(zones, "observed ~ pm10 + jsa + price", exposure="expected")
    )
    assert "2 (sizes 137, 134)" in fit.check()["graph"].message
    with pytest.raises(sb.DataError, match="'expected' as its exposure"):
        fit.predict(zones.drop_vars("expected"))


def test_glasgows_five_years_converge(shared_data, tmp_path):
    zones = sb.data.areas(shared_data / "glasgow/zones.gpkg", id="IZ")[["name"]]
    data = sb.data.join(
        zones, shared_data / "glasgow/respiratory_2007_2011.csv", "IZ", several=True
    )
    model = sb.models.glmm(data, "observed ~ pm10 + jsa + price", exposure="expected", time="year")
    support.converged_fit(model).save(tmp_path / "fit.nc")
    fit = sb.load(tmp_path / "fit.nc")
    whole, late = fit.predict(), data["year"].values == 2011
    assert np.corrcoef(whole["mean"], data["observed"])[0, 1] > 0.97
    xr.testing.assert_allclose(fit.predict(data.isel(row=late)), whole.isel(row=late))
    ahead = fit.predict(data.assign(year=data["year"] + 1), scale="link")["sd"][late]
    assert (ahead > fit.predict(scale="link")["sd"][late]).all()


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({}, {"family": "poison"}, "Did you mean 'poisson'"),
        ({}, {"field": "bym"}, "Did you mean 'bym2'"),
        ({}, {"trials": 3}, "takes no trials"),
        ({}, {"time": "x"}, "not whole steps apart"),
        ({}, {"time": "year", "field": None}, "needs a field"),
        (
            {"births": 0.0},
            {"exposure": "births"},
            "zero, negative or missing in 1 places: 'row 3 in",
        ),
        ({"cases": 1.5}, {}, "fractional"),
    ],
)
def test_bad_input(panel, change, arguments, message):
    data = panel.copy(deep=True)
    for name, value in change.items():
        data[name][3] = value
    with pytest.raises(sb.DataError, match=message):
        sb.models.glmm(data, "cases ~ x", **arguments)


def test_a_response_by_year_and_area_is_the_same_as_rows(panel):
    rows = panel.isel(row=panel["sex"].values == "f")
    table = (
        rows[["year", "x", "cases"]]
        .drop_dims("area", errors="ignore")
        .to_dataframe()
        .set_index(["year", "row_area"])
    )
    wide = (
        table[["x", "cases"]]
        .to_xarray()
        .rename(row_area="area", x="z")
        .assign_coords(neighbours=panel["neighbours"])
    )
    first = sb.models.glmm(rows, "cases ~ x", field="icar", time="year")
    second = sb.models.glmm(wide, "cases ~ z", field="icar", time="year")
    for name, start in first._starts.items():
        assert second._starts[name].value == pytest.approx(start.value, rel=0.1)
    assert second.coords["time"] == (2001, 2002, 2003, 2004)


def test_times_with_uneven_gaps_and_month_codes(panel):
    def with_years(*years):
        year = panel["year"].copy(
            data=np.take(years, np.searchsorted([2001, 2002, 2004], panel["year"]))
        )
        return sb.models.glmm(panel.assign(year=year), "cases ~ 1", time="year")

    assert with_years(2000, 2002, 2005).coords["time"] == tuple(range(2000, 2006))
    with pytest.raises(sb.DataError, match="nearly all empty"):
        with_years(202011, 202012, 202101)


def test_a_response_spread_by_where_is_not_counted_twice(rng):
    grid = xr.Dataset({"n": support.layer(rng.poisson(3, (3, 4)))})
    with pytest.raises(sb.DataError, match="'n' repeats itself along 'year'"):
        sb.models.glmm(grid.where(xr.DataArray([True, True], dims="year")), "n ~ 1")


def test_latitude_is_a_covariate_under_its_own_name_and_crs(rng):
    grid = xr.Dataset({"n": support.layer(rng.poisson(3, (3, 4)))}).rename(y="lat", x="lon")
    model = sb.models.glmm(grid, "n ~ lat", field=None)
    assert sb.simulate(model, seed=1)["n"].dims == ("lat", "lon")
    other = model._specification.data.rio.write_crs("EPSG:4269")
    with pytest.raises(sb.DataError, match="must be in the CRS of the fit"):
        model._specification.surface("response", other, {})
