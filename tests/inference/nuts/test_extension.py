"""What `sb.fit` does when a run at the defaults fails its checks."""

import numpy as np
import pytest
import support
import xarray as xr

import spatialbayes as sb
from spatialbayes.inference.nuts import sampling, traces


@pytest.fixture(scope="module")
def model():
    data = sb.data.areas(support.frame(n=[31, 9, 24, 42, 13, 8, 25]), id="code")
    return sb.models.glmm(data, "n ~ 1", field="icar")


@pytest.fixture(scope="module")
def first(model):
    return support.quick_fit(model, tune=sampling.TUNE)


@pytest.fixture(autouse=True)
def too_short(monkeypatch):
    monkeypatch.setattr(sampling, "_lengthening", lambda *_: 3)


def posterior(fit):
    return fit.idata["posterior"].to_dataset()


def test_chains_go_on_from_their_last_draws_on_any_number_of_cores(model, first, monkeypatch):
    run, starts = traces._run, []

    def watched(compiled, thin, **settings):
        values = compiled.density.variables(compiled.start(0)[None])
        starts.append(values[compiled.names.index("field")][0])
        return run(compiled, thin, **settings)

    monkeypatch.setattr(traces, "_run", watched)
    fit = support.quick_fit(model)
    assert (fit._record["attempt"], fit._record["thin"], fit._record["extended"]) == (2, 3, True)
    before, after = posterior(first)["field"], posterior(fit)["field"]
    np.testing.assert_array_equal(starts[1:], before[:, -1])
    np.testing.assert_array_equal(after[:, :333], before[:, 3::3])
    assert after.shape == before.shape and len(np.unique(after[:, -1, 0])) == 4
    assert fit.check().ok
    xr.testing.assert_equal(posterior(support.quick_fit(model, cores=3)), posterior(fit))
    monkeypatch.setattr(traces, "MOST_POSITIONS", 0)  # the store of large models
    xr.testing.assert_equal(posterior(support.quick_fit(model)), posterior(fit))


def test_an_extended_fit_is_saved(model, tmp_path):
    fit = support.quick_fit(model)
    fit.save(tmp_path / "fit.nc")
    assert sb.load(tmp_path / "fit.nc").summary().equals(fit.summary())


@pytest.mark.parametrize("verdicts", [[True], [False, True]])
def test_no_draw_outlives_a_divergence(model, first, monkeypatch, verdicts):
    answers = iter(verdicts)
    monkeypatch.setattr(sampling, "_diverged", lambda _: next(answers))
    fit = support.quick_fit(model)
    assert (fit._record["attempt"], fit._record["target_accept"]) == (len(verdicts) + 1, 0.99)
    assert not np.isin(posterior(fit)["field_sd"], posterior(first)["field_sd"]).any()


def test_ctrl_c_during_the_extension_returns_the_first_run(model, first, monkeypatch):
    collect = traces._collect

    def interrupted(model, store, *rest):
        if store.chains == 1:
            raise KeyboardInterrupt
        return collect(model, store, *rest)

    monkeypatch.setattr(traces, "_collect", interrupted)
    xr.testing.assert_equal(posterior(support.quick_fit(model, cores=2)), posterior(first))
