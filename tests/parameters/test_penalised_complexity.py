import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.sparse as sp
import support
from pytensor.compile import Mode
from scipy import linalg, optimize, stats

import spatialbayes as sb
from spatialbayes.parameters import penalised_complexity
from spatialbayes.parameters.penalised_complexity import bym2_share
from spatialbayes.parameters.priors import Priors

SD = sb.Prior("PC", above=1, probability=0.05)
RANGE = sb.Prior("PC", below=2, probability=0.1)
SHARE = sb.Prior("PC", below=0.5, probability=2 / 3)
FLAT = sb.Prior("HalfNormal", sigma=1)


def islands():
    """Two components and an island."""
    mask = np.ones((6, 9), bool)
    mask[:, 5] = mask[1, 6:] = mask[0, 7:] = False
    return support.rook(mask)


def share_on(links, belief=SHARE):
    return bym2_share(Priors({"spatial_share": belief}), "spatial_share", sp.csr_array(links))


def scaled_covariance(links):
    covariance = support.icar_covariance(links)
    labels = sp.csgraph.connected_components(links)[1]
    scales = np.exp(np.bincount(labels, np.log(np.diag(covariance))) / np.bincount(labels))
    return covariance / scales[labels]


def dense_share_density(links):
    """From the divergence of two normals, for `SHARE`."""
    covariance = scaled_covariance(links)
    basis = linalg.orth(covariance, 1e-10)
    inner, eye = basis.T @ covariance @ basis, np.eye(basis.shape[1])

    def distance(share):
        mixed = (1 - share) * eye + share * inner
        return np.sqrt(np.trace(mixed) - len(eye) - np.linalg.slogdet(mixed)[1])

    def exponential(rate):
        return stats.truncexpon(rate * distance(1.0), scale=1 / rate)

    found = exponential(
        optimize.brentq(lambda r: exponential(r).cdf(distance(0.5)) - 2 / 3, 1e-4, 9)
    )

    def density(share):
        slope = (distance(share + 1e-5) - distance(share - 1e-5)) / 2e-5
        return found.logpdf(distance(share)) + np.log(slope)

    return density


@pytest.fixture
def sites(rng):
    table = pd.DataFrame(rng.uniform(0, 10, (12, 2)), columns=["x", "y"])
    return sb.data.points(table.assign(z=rng.poisson(4, 12)))


@pytest.fixture
def cells(rng):
    return sb.data.grid({"z": support.layer(1.0 * rng.poisson(4, (3, 4)))})


@pytest.mark.parametrize("name", ["field_sd", "field_sd[x]", "group_g_sd[x]", "lengthscale"])
@pytest.mark.parametrize("side", ["above", "below"])
def test_draws_hold_the_belief(name, side, rng):
    priors = Priors({name: (belief := sb.Prior("PC", **{side: 3}, probability=0.2))})
    draws = priors.parameter(name, FLAT).sampled_prior(rng, 40_000)
    assert np.mean(draws > 3 if side == "above" else draws < 3) == pytest.approx(0.2, abs=0.007)
    assert priors.finish() == {name: belief}


@pytest.mark.parametrize("belief", [SHARE, sb.Prior("PC", above=0.9, probability=0.01)])
def test_draws_of_the_share_hold_the_belief_and_follow_its_density(belief, rng):
    share = share_on(islands(), belief)
    draws, edges = share.sampled_prior(rng, 40_000), np.linspace(0, 1, 2001)
    cdf = np.r_[0, np.exp(share.log_density((edges[1:] + edges[:-1]) / 2)).cumsum() / 2000]
    threshold, below = (0.5, 2 / 3) if belief == SHARE else (0.9, 0.99)
    np.testing.assert_allclose(np.interp([threshold, 1], edges, cdf), [below, 1], atol=1e-5)
    assert stats.kstest(draws, lambda x: np.interp(x, edges, cdf)).pvalue > 0.001


@pytest.mark.parametrize(("most_dense", "tolerance"), [(1000, 1e-6), (0, 2e-3)])
def test_the_density_of_the_share(most_dense, tolerance, monkeypatch):
    monkeypatch.setattr(penalised_complexity, "MOST_DENSE", most_dense)
    at, share = np.array([0.01, 0.1, 0.5, 0.9, 0.999]), share_on(islands())
    expected = list(map(dense_share_density(islands()), at))
    np.testing.assert_allclose(share.log_density(at), expected, atol=tolerance)
    assert share.log_density(1e-14) == pytest.approx(share.log_density(1e-7), abs=1e-5)


def test_a_poor_stand_in_for_the_eigenvalues_warns(monkeypatch):
    monkeypatch.setattr(penalised_complexity, "MOST_DENSE", 0)
    monkeypatch.setattr(penalised_complexity, "TOLERANCE", 1e-14)
    with pytest.warns(sb.DataWarning, match="is off by"):
        share_on(islands())


def test_the_density_of_a_bym2_model(cells, rng):
    level = sb.Prior("Normal", mu=1, sigma=1)
    priors = {"field_sd": SD, "spatial_share": SHARE, "coef_at_mean": level}
    model = sb.models.glmm(cells, "z ~ 1", field="bym2", priors=priors)
    links = support.rook(np.ones((3, 4), bool))
    of_share, covariance = dense_share_density(links), scaled_covariance(links)

    def formula(v):
        sd, share = v["field_sd"], v["spatial_share"]
        rate = np.exp(v["coef"] + v["field_structured"] + v["field_unstructured"])
        return (
            stats.norm.logpdf(v["coef"][0], 1, 1)
            + np.log(np.log(20) * 20.0**-sd)
            + of_share(share)
            + support.singular_normal(v["field_structured"], sd**2 * share * covariance)
            + stats.norm.logpdf(v["field_unstructured"], 0, sd * np.sqrt(1 - share)).sum()
            + stats.poisson.logpmf(cells["z"].values.ravel(), rate).sum()
        )

    density = support.Density(model)
    density.assert_equals(formula, rng.normal(0, 0.5, density.size))
    drawn = pm.draw(model["spatial_share"], 600, random_seed=1, mode=Mode("py", "merge"))
    assert np.mean(drawn < 0.5) == pytest.approx(2 / 3, abs=0.06)


def test_the_prior_density_of_kriging(sites):
    priors = {"field_sd": SD, "noise_sd": SD, "range": RANGE}
    model = sb.models.kriging(sites, "z ~ 1", covariance="exponential", priors=priors)
    own, point = model._specification.covariance, np.array([0.2, 0.5, -0.4])
    values, log_jacobian = own.values(point)
    reach, rate = 3 * values["lengthscale"], 2 * np.log(10)
    expected = log_jacobian + np.log(3 * rate / reach**2) - rate / reach
    expected += sum(np.log(np.log(20) * 20.0 ** -values[n]) for n in ("field_sd", "noise_sd"))
    in_graph = pm.logp(model["covariance_coordinates"], point).eval(mode=Mode("py", "merge"))
    np.testing.assert_allclose([own.log_prior(point), in_graph], expected)


@pytest.mark.parametrize("factory", ["kriging", "glmm", "bym2"])
def test_a_saved_fit_keeps_the_beliefs(factory, sites, cells, tmp_path):
    stated = {"field_sd": SD} | (
        {"spatial_share": SHARE} if factory == "bym2" else {"range": RANGE}
    )
    make = sb.models.kriging if factory == "kriging" else sb.models.glmm
    priors = {name: prior.to_dict() for name, prior in stated.items()}  # as in a recipe
    model = make(cells if factory == "bym2" else sites, "z ~ 1", priors=priors)
    support.quick_fit(model, draws=50, chains=1).save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    assert {name: loaded.priors[name] for name in stated} == stated
    assert "lengthscale" not in loaded.priors


@pytest.mark.parametrize(
    ("numbers", "message"),
    [
        ({"above": 1}, "takes"),
        ({"above": 1, "below": 2, "probability": 0.1}, "takes"),
        ({"above": 1, "probability": 5}, "Write 5% as 0.05"),
        ({"below": 0, "probability": 0.5}, "positive"),
    ],
)
def test_a_malformed_belief_is_refused(numbers, message):
    with pytest.raises(sb.DataError, match=message):
        sb.Prior("PC", **numbers)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"overdispersion": SD}, "not overdispersion"),
        ({"field_variance": SD}, "not field_variance"),
        ({"coef_at_mean": SD}, "must be Normal"),
        ({"range": RANGE}, "no prior named 'range'"),
        ({"spatial_share": SD}, "threshold below 1"),
        ({"spatial_share": sb.Prior("PC", below=0.5, probability=0.1)}, "puts more than 0.[45]"),
    ],
)
def test_a_belief_that_cannot_hold_is_refused(cells, priors, message):
    with pytest.raises(sb.DataError, match=message):
        sb.models.glmm(cells, "z ~ 1", family="negative_binomial", field="bym2", priors=priors)


def test_range_takes_one_pc_prior(sites):
    with pytest.raises(sb.DataError, match="contradict"):
        sb.models.kriging(sites, "z ~ 1", priors={"range": RANGE, "lengthscale": RANGE})
    with pytest.raises(sb.DataError, match="Put HalfNormal on lengthscale"):
        sb.models.kriging(sites, "z ~ 1", priors={"range": FLAT})
