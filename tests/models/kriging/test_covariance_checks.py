"""The checks that name anisotropy or another smoothness, on fields whose covariance is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import spatialbayes as sb
from spatialbayes.models.kriging import covariance_checks, rival_fits
from spatialbayes.models.kriging.model import Kriging

TRUTH = {"coef": np.zeros(1), "field_sd": 1.0, "noise_sd": 0.1, "lengthscale": 0.15}
ELLIPSE = {"anisotropy_ratio": 3.0, "anisotropy_angle": 60.0}


def checked(seed, count=300, true="exponential", fitted="exponential", anisotropy=False, **given):
    rng, values = np.random.default_rng(seed), TRUTH | given
    frame = pd.DataFrame(rng.uniform(size=(count, 3)), columns=["x", "y", "z"])
    common = {"formula": "z ~ 1", "neighbours": "auto"}
    stretched = "anisotropy_ratio" in given
    with threadpool_limits(1):
        source = Kriging(
            sb.data.points(frame), None, covariance=true, anisotropy=stretched, **common
        )
        data = source.simulate(values, rng)
        model = Kriging(data, None, covariance=fitted, anisotropy=anisotropy, **common)
        return {c.name: c for c in covariance_checks.alternatives(model.marginal, values)}


@pytest.mark.parametrize("kind", ["exponential", "matern32"])
def test_the_true_covariance_gets_no_note(kind):
    found = [checked(seed, 150, kind, kind) for seed in range(8)]
    assert {check.status for checks in found for check in checks.values()} == {"pass"}


@pytest.mark.parametrize("count", [300, 900])
def test_anisotropy_is_named_with_its_direction(count, monkeypatch):
    monkeypatch.setattr(rival_fits, "_COARSE", 200)  # so that the larger set is subsampled
    monkeypatch.setattr(rival_fits, "_FINE", 400)
    found = checked(0, count, **ELLIPSE)
    assert (found["anisotropy"].status, found["smoothness"].status) == ("note", "pass")
    assert "anisotropy=True" in found["anisotropy"].advice
    angle = float(found["anisotropy"].message.partition("towards ")[2].partition("°")[0])
    assert abs(angle - 60) < 10


def test_anisotropy_that_was_fitted_is_not_asked_for():
    found = checked(0, anisotropy=True, **ELLIPSE)
    assert {name: check.status for name, check in found.items()} == {"smoothness": "pass"}


def test_a_smooth_field_asks_for_a_matern():
    assert 'covariance="matern' in checked(0, true="matern52")["smoothness"].advice


def test_a_rough_field_asks_for_the_exponential():
    found = checked(0, 800, fitted="gaussian", noise_sd=0.02)
    assert 'covariance="exponential"' in found["smoothness"].advice


def test_the_result_is_the_same_every_time():
    assert checked(1, 500, **ELLIPSE) == checked(1, 500, **ELLIPSE)


def test_few_places_are_not_judged():
    assert checked(0, covariance_checks.LEAST_PLACES - 1) == {}


def test_a_fit_runs_them(monkeypatch):
    monkeypatch.setattr(covariance_checks, "LEAST_PLACES", 8)  # the saved fits are tiny
    for name in ("kriging_vecchia", "kriging_space_time", "cokriging"):
        fit = sb.load(Path(__file__).parents[2] / "fixtures" / "v1" / f"{name}.nc")
        assert {fit.check()[own].status for own in ("anisotropy", "smoothness")} <= {"pass", "note"}
