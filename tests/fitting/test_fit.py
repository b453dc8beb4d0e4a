"""Sampling, prediction, storage and PyMC's own functions, all on one small two-stage model."""

import _thread
import json
import signal
import threading
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import support
import xarray as xr
from scipy import special, stats

import spatialbayes as sb
from spatialbayes.criticism import checks
from spatialbayes.fitting import storage
from spatialbayes.inference.nuts import sampling, traces

NAME = "<b>x</b> $a/b$"


@pytest.fixture(scope="module")
def data():
    data = support.archipelago(people=(310, np.nan, 240, 420, 130, 88, 25)).rename(height=NAME)
    data["forest"][1, 1] = np.nan
    return data.rio.write_crs("EPSG:32631")


@pytest.fixture(scope="module")
def model(data):
    return sb.models.two_stage(data, f"people ~ `{NAME}`", f"forest ~ `{NAME}` + people", trials=8)


@pytest.fixture(scope="module")
def fit(model):
    return support.quick_fit(model, draws=500)


def draws_of(fit, name):
    return (
        fit.idata["posterior"][name].stack(sample=("chain", "draw")).transpose("sample", ...).values
    )


def test_the_seed_alone_decides_the_draws(model, fit):
    again = support.quick_fit(model, draws=500, cores=2)
    assert again.idata["posterior"].to_dataset().equals(fit.idata["posterior"].to_dataset())
    assert not support.quick_fit(model, draws=500, seed=2).summary().equals(fit.summary())


def test_every_chain_is_its_own_and_lines_up_with_its_statistics(model):
    idata = support.quick_fit(model, draws=20, cores=2).idata
    moved = idata["posterior"]["cover_field_sd"].diff("draw") != 0
    assert len(np.unique(idata["posterior"]["cover_field_sd"][:, 0])) == 4
    assert (moved == (idata["sample_stats"]["logp"].diff("draw") != 0)).all()


def test_summary_matches_arviz(fit):
    names = ["population_coef", "population_field_sd", "cover_coef", "cover_field_sd"]
    theirs = az.summary(fit.idata, var_names=names, ci_prob=0.95, round_to="none")
    ours = fit.summary()
    assert list(ours.index) == list(theirs.index)
    np.testing.assert_allclose(
        ours[["mean", "sd", "lower", "upper", "ess_bulk", "r_hat"]],
        theirs[["mean", "sd", "eti95_lb", "eti95_ub", "ess_bulk", "r_hat"]],
    )


def test_the_pilot_of_a_curved_predictor_lands_inside_the_posterior(model, fit):
    table = fit.summary().loc["cover_field_sd"]
    assert model._starts["cover_field_sd"].value == pytest.approx(table["median"], abs=table["sd"])


def test_a_short_run_warns_and_fails_its_checks(model):
    with pytest.warns(sb.FitWarning, match="effective sample size"):
        fit = sb.fit(model, draws=30, tune=30, seed=1, progress=False)
    assert not fit.check().ok
    assert "draws=" in fit.check()["ess"].advice


def test_a_failed_default_run_is_repeated_with_thinning(model, monkeypatch):
    monkeypatch.setattr(checks, "LEAST_ESS", 10**6)
    fit = support.quick_fit(model)
    stats = fit.idata["sample_stats"]
    assert (fit._record["attempt"], stats.sizes["draw"]) == (2, 1000)
    assert stats["n_steps"].min() >= fit._record["thin"] >= 2
    assert (fit.idata["posterior"]["cover_field_sd"] > 0).all()
    assert not fit.check().ok


def test_checks_list_islands_and_components(fit):
    assert "2 (sizes 4, 2). Islands: 1 ('07')" in fit.check()["area graph"].message


def test_the_spread_check_warns_when_population_has_a_steep_effect(fit):
    specification, draws = fit._specification, dict(fit._draws)
    statuses = []
    for effect in (0.001, 0.5):
        draws["cover_coef"] = np.tile([-50 * effect, 0, effect], (2000, 1))
        statuses.append(specification.checks(draws)[-1].status)
    assert statuses == ["pass", "warn"]


def test_predictions_equal_the_formula_at_one_pixel(fit, data):
    beta, alpha = draws_of(fit, "population_coef"), draws_of(fit, "cover_coef")
    rate = np.exp(beta[:, 1, None, None] * data[NAME].values[:2, :3]) * [1, 1, 0.5]
    share = rate[:, 1, 1] / rate.sum(axis=(1, 2))
    people = fit.predict(target="population").isel(y=1, x=1)
    assert people["mean"] == pytest.approx(310 * share.mean())
    assert people["sd"] ** 2 == pytest.approx(
        np.mean(310 * share * (1 - share)) + np.var(310 * share)
    )
    field = draws_of(fit, "cover_field")[:, list(fit.idata["posterior"]["pixel"]).index(11)]
    logit = alpha[:, 0] + alpha[:, 1] * data[NAME].values[1, 1] + alpha[:, 2] * 310 * share + field
    cover = fit.predict(exceed=4).isel(y=1, x=1)
    assert cover["mean"] == pytest.approx(8 * special.expit(logit).mean())
    assert cover["exceedance"] == pytest.approx(
        stats.binom(8, special.expit(logit)).sf(4).mean(), abs=0.04
    )
    link = fit.predict(scale="link").isel(y=1, x=1)
    np.testing.assert_allclose(
        [link["lower"], link["upper"]], np.quantile(logit, [0.025, 0.975]), atol=0.02
    )


def test_integer_draws_add_up_to_every_known_total(fit, data):
    pieces = fit.predict(target="overlaps", draws=20)["draws"]
    totals = pieces.groupby("overlap_area").sum().transpose("draw", ...).values
    known = data["people"].notnull().values
    assert (pieces % 1 == 0).all()
    assert (totals[:, known] == data["people"].values[known]).all()
    assert totals[:, ~known].std() > 0


@pytest.mark.parametrize("target", ["cover", "population", "cover_field"])
def test_a_place_does_not_depend_on_its_batch_or_layout(fit, data, target):
    whole = fit.predict(target=target)
    batch = data[[NAME]].isel(x=slice(1, 4), y=slice(None, None, -1)).transpose("x", "y")
    part = fit.predict(batch, target=target)
    assert part["mean"].dims == ("x", "y")
    assert part.rio.crs == data.rio.crs
    xr.testing.assert_allclose(part, whole.sel(x=batch["x"], y=batch["y"]).transpose("x", "y"))


def test_a_scenario_changes_the_totals_that_are_shared_out(fit, data):
    doubled = data.assign(people=2 * data["people"])
    before, after = (fit.predict(new, target="population")["mean"] for new in (None, doubled))
    np.testing.assert_allclose(after[2:], 2 * before[2:])


def test_population_on_a_finer_grid_keeps_the_totals(fit, data):
    fine = support.layer(np.kron(data[NAME].values, np.ones((2, 2))), 0.5, crs="EPSG:32631")
    people = fit.predict(xr.Dataset({NAME: fine}), target="population")["mean"]
    coarse = fit.predict(target="population")["mean"]
    np.testing.assert_allclose(people.coarsen(x=2, y=2).sum(), coarse.fillna(0))


def test_places_outside_the_fit_are_warned_about(fit, data):
    shifted = data[[NAME]].assign_coords(x=data["x"] + 8)
    with pytest.warns(sb.DataWarning, match="32 of 33 cells lie outside"):
        assert int(fit.predict(shifted)["mean"].count()) == 1
    with pytest.raises(sb.DataError, match="Did you mean 'population'"):
        fit.predict(target="populaton")


def test_a_loaded_fit_does_what_the_original_did(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert repr(loaded.check()) == repr(fit.check())
    assert loaded.priors == fit.priors
    assert loaded.idata.equals(fit.idata)
    assert loaded.data.identical(fit.data)
    assert loaded.predict(draws=2).identical(fit.predict(draws=2))
    assert sb.simulate(loaded.model, seed=1).identical(sb.simulate(fit.model, seed=1))
    loaded.save(tmp_path / "fit.nc")
    assert sb.load(tmp_path / "fit.nc").idata.equals(fit.idata)


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def fail(self, path, **options):
        Path(path).write_text("half")
        raise OSError("disk full")

    (tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        fit.save(tmp_path / "fit.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_foreign_newer_and_tampered_files_are_refused(fit, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    path.write_text("not netCDF")
    with pytest.raises(sb.DataError, match="not a saved fit"):
        sb.load(path)
    fit.save(path)
    idata, data, header = storage.read(path)
    storage.write(path, idata, data, header | {"format_version": 99})
    with pytest.raises(sb.DataError, match="Upgrade"):
        sb.load(path)
    header["arguments"]["cover"] = f"forest ~ I(open({json.dumps(str(tmp_path / 'x'))}, 'w'))"
    storage.write(path, idata, data, header)
    with pytest.raises(sb.DataError, match="no function 'open'"):
        sb.load(path)


def test_the_report_shows_names_as_text(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "<b>" not in page
    assert page.count('src="data:image/png') == page.count("src=") == 6


def test_ctrl_c_keeps_the_draws_so_far_and_marks_them(model, monkeypatch, tmp_path):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    recorder, calls, sent = traces._Store.recorder, [], threading.Event()

    def interrupting(self, *arguments):
        record = recorder(self, *arguments)

        def counted(position):
            calls.append(1)
            if len(calls) == 3400:  # the first chain has finished and the second is under way
                _thread.interrupt_main()
            if len(calls) >= 3400:
                sent.wait(0.01)
            return record(position)

        return counted

    monkeypatch.setattr(traces._Store, "recorder", interrupting)
    monkeypatch.setattr(traces, "MOST_POSITIONS", 0)
    fit = support.quick_fit(model, draws=2400, tune=300)
    posterior = fit.idata["posterior"]
    assert (posterior.sizes["chain"], posterior.sizes["draw"]) == (1, 2400)
    assert fit.idata["unfinished_posterior"].sizes["sample"] >= 399
    assert (fit.idata["unfinished_posterior"]["cover_field_sd"] > 0).all()
    fit.save(tmp_path / "fit.nc")
    assert sb.load(tmp_path / "fit.nc").check()["interrupted"].status == "fail"


def test_ctrl_c_keeps_draws_when_no_python_runs_in_the_chains(model, monkeypatch):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sample, sent = traces.nutpie.sample, []

    def watch(chains):
        if not sent and any(chain.finished_draws > 400 for chain in chains):
            sent.append(_thread.interrupt_main())

    monkeypatch.setattr(traces.nutpie, "sample", partial(sample, progress_callback=watch))
    fit = support.quick_fit(model, draws=20_000, tune=300)
    values = fit.idata["posterior"]["cover_field_sd"]
    assert 100 <= values.size < 80_000 and (values > 0).all()
    assert fit.check()["interrupted"].status == "fail"


def test_a_job_past_the_size_limit_is_refused_at_once(model):
    with pytest.raises(sb.DataError, match="sb.data.coarsen"):
        sb.fit(model, draws=sampling.MOST_VALUES)


def test_too_many_joint_draws_are_refused(fit, monkeypatch):
    monkeypatch.setattr("spatialbayes.inference.prediction.MOST_JOINT_VALUES", 100)
    with pytest.raises(sb.DataError, match="fewer draws, or predict a part"):
        fit.predict(draws=10)


@pytest.mark.filterwarnings("ignore:Numba will use object mode", "error:.*implicitly frozen")
def test_pymc_and_arviz_work_on_the_model(model, fit, data):
    with model:
        # 26 pixels leave a funnel at small sds, where longer steps may diverge and stick.
        own = pm.sample(
            500, chains=2, cores=1, random_seed=1, progressbar=False, target_accept=0.95
        )
        prior = pm.sample_prior_predictive(400, random_seed=1)["prior"]
        again = pm.sample_posterior_predictive(fit.idata, random_seed=1, progressbar=False)
        pointwise = pm.compute_log_likelihood(own, progressbar=False)["log_likelihood"]
    table = fit.summary().loc["cover_field_sd"]
    assert own["posterior"]["cover_field_sd"].mean() == pytest.approx(
        table["mean"], abs=0.3 * table["sd"]
    )
    np.testing.assert_allclose(prior["population_field"][..., :4].sum("area"), 0, atol=1e-9)
    assert prior["cover_coef"][..., 1].std() == pytest.approx(
        fit.priors[f"cover_coef[{NAME}]"].parameters["sigma"], rel=0.15
    )
    cover = again["posterior_predictive"]["cover"].mean(("chain", "draw"))
    np.testing.assert_allclose(
        cover, fit.predict()["mean"].values.ravel()[cover["observed_pixel"]], atol=0.2
    )
    assert pointwise["cover"].shape == (2, 500, 26)


def test_scattered_cells_are_found_at_their_own_places(fit, data):
    chosen = {"x": [0, 3, 7], "y": [0, 2]}
    for target in ("cover", "population"):
        xr.testing.assert_allclose(
            fit.predict(data.isel(chosen), target=target), fit.predict(target=target).isel(chosen)
        )


def test_totals_follow_the_new_areas_and_unknown_ones_are_refused(fit, data):
    part = fit.predict(data.isel(area=[4, 0]), target="totals")
    xr.testing.assert_allclose(part, fit.predict(target="totals").isel(area=[4, 0]))
    with pytest.raises(sb.DataError, match="'1', '2'.* were not in the fit"):
        fit.predict(data.assign_coords(area=list("1234567")), target="population")
