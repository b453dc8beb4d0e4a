"""The sampler's coordinates for sds and shares, and the weak data that need them."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import support

import spatialbayes as sb
from benchmarks import weak_data
from spatialbayes.latent.reparameterisation.scales import transform_for
from spatialbayes.parameters.priors import POSITIVE, UNIT, Priors

SD = Priors(None).parameter("field_sd", sb.Prior("HalfNormal", sigma=1), POSITIVE)
SHARE = Priors(None).parameter("spatial_share", sb.Prior("Beta", alpha=1, beta=1), UNIT)


@pytest.mark.parametrize(("parameter", "pilot"), [(SD, 1e-4), (SD, 250.0), (SHARE, 0.02)])
def test_a_coordinate_is_exact_and_matches_the_usual_one_at_the_pilot(parameter, pilot):
    transform, u = transform_for(parameter, pilot), pt.vector()
    value = transform.backward(u)
    outputs = [value, transform.forward(value), transform.log_jac_det(u), pt.grad(value.sum(), u)]
    at = parameter.unbounded(pilot) + np.array([0.0, -6.0, -1.0, 1.0, 6.0])
    mode = pytensor.compile.Mode("py", None)
    values, back, log_slope, slope = pytensor.function([u], outputs, mode=mode)(at)
    np.testing.assert_allclose(back, at, atol=1e-8)
    np.testing.assert_allclose(log_slope, np.log(slope), atol=1e-8)
    np.testing.assert_allclose([values[0], log_slope[0]], parameter.bounded(at[0]))


@pytest.mark.parametrize(
    "prior", [sb.Prior("LogNormal", mu=0, sigma=2), sb.Prior("Uniform", lower=0.1, upper=3)]
)
def test_a_prior_that_keeps_an_sd_from_zero_keeps_its_transform(prior):
    assert transform_for(Priors(None).parameter("field_sd", prior), 0.5) is None


def test_rare_counts_converge_at_once_though_the_sd_reaches_zero():
    fit = support.converged_fit(weak_data.simulated(3))
    assert fit._record["attempt"] == 1
    assert fit.idata["posterior"]["field_sd"].min() < 0.01
    assert fit.summary().loc["field_sd", "ess_tail"] > 1000


def test_gaussian_noise_that_reaches_zero_converges_at_once():
    model = sb.models.glmm(sb.datasets.load("wheat"), "yield ~ 1", family="gaussian")
    fit = support.converged_fit(model)
    assert fit._record["attempt"] == 1
    assert fit.idata["posterior"]["noise_sd"].min() < 0.01
