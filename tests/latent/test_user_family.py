"""A family that a user registers does all that a built-in one does."""

from pathlib import Path

import inverse_gaussian
import numpy as np
import pymc as pm
import pytest
import support
from scipy import special, stats

import spatialbayes as sb
from spatialbayes.inference import cross_validation
from spatialbayes.latent.families import user_defined

TRUTH = {"coef[Intercept]": 0.5, "coef[a]": 0.4, "field_sd": 0.6, "shape": 25.0}


def model_of(data, family="inverse_gaussian"):
    return sb.models.glmm(data, "z ~ a", family=family)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    layers = {"a": rng.normal(size=(14, 14)), "z": rng.uniform(1, 2, (14, 14))}
    blank = sb.data.grid({name: support.layer(values) for name, values in layers.items()})
    return sb.simulate(model_of(blank), TRUTH, seed=1)


@pytest.fixture(scope="module")
def fit(data):
    return support.quick_fit(model_of(data))


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setattr(user_defined, "REGISTERED", {})


def test_the_manual_shows_this_file():
    code = Path(inverse_gaussian.__file__).read_text().partition('"""\n\n')[2]
    assert code in (Path(__file__).parents[2] / "docs" / "extending.md").read_text()


def test_it_recovers_its_parameters(fit):
    assert fit.check().ok
    support.assert_recovers(fit, TRUTH)


def test_loo_agrees_with_refits(fit, data):
    elpd, y = fit._pointwise.elpd, data["z"].values.ravel()
    units = np.argsort(elpd)[[4, 100, -1]]
    folds = [cross_validation.Fold(str(u), np.array([u]), np.array([u])) for u in units]
    for unit, (_, refit) in zip(units, cross_validation.refitted(fit, folds, False), strict=True):
        v = refit._draws
        mean = np.exp(v["coef"] @ [1, data["a"].values.flat[unit]] + v["field"][:, unit])
        density = stats.invgauss(mean / v["shape"], scale=v["shape"]).logpdf(y[unit])
        assert elpd[unit] == pytest.approx(special.logsumexp(density, b=1 / len(mean)), abs=0.12)


@pytest.mark.filterwarnings("ignore::spatialbayes.errors.FitWarning")
def test_it_predicts_reports_and_loads(fit, data, tmp_path):
    found, v = fit.predict(), fit._draws
    link = v["coef"] @ [np.ones(196), data["a"].values.ravel()] + v["field"]
    np.testing.assert_allclose(found["mean"].values.ravel(), np.exp(link).mean(axis=0))
    assert ((found["lower"] < data["z"]) & (data["z"] < found["upper"])).mean() > 0.93
    fit.report(tmp_path / "report.html")
    assert "inverse_gaussian(η, shape)" in (tmp_path / "report.html").read_text()
    fit.save(tmp_path / "fit.nc")
    assert sb.load(tmp_path / "fit.nc").predict().equals(found)


def register(name="inverse_gaussian", **changes):
    options = {
        "link": "log",
        "parameters": {"shape": sb.Prior("LogNormal", mu=2, sigma=1.5)},
        "log_density": lambda y, eta, shape: pm.logp(pm.Gamma.dist(shape, shape / eta.exp()), y),
        "draw": lambda rng, eta, shape: rng.gamma(shape, np.exp(eta) / shape),
        "moments": lambda eta, shape: (np.exp(eta), np.exp(2 * eta) / shape),
    }
    sb.extend.register_family(name, **options | changes)


def test_loading_needs_the_same_family(fit, registry, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(sb.DataError, match="'inverse_gaussian'.*register_family"):
        sb.load(tmp_path / "fit.nc")
    register()
    with pytest.raises(sb.DataError, match="the density that it had then"):
        sb.load(tmp_path / "fit.nc")


def test_mistakes_are_named(data, registry):
    with pytest.raises(sb.DataError, match="name of its own"):
        register("poisson")
    register("rate", draw=lambda rng, eta, shape: rng.gamma(shape, shape / np.exp(eta)))
    with pytest.raises(sb.DataError, match="draw and log_density"):
        model_of(data, "rate")
    with pytest.raises(sb.DataError, match="impossible for rate in 196 places"):
        model_of(data.assign(z=-data["z"]), "rate")
