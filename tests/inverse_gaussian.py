"""A family from outside the package: positive, skewed measurements."""

import numpy as np
import pymc as pm

import spatialbayes as sb

sb.extend.register_family(
    "inverse_gaussian",
    link="log",
    parameters={"shape": sb.Prior("LogNormal", mu=2, sigma=1.5)},
    log_density=lambda y, eta, shape: pm.logp(pm.Wald.dist(pm.math.exp(eta), shape), y),
    draw=lambda rng, eta, shape: rng.wald(np.exp(eta), shape),
    moments=lambda eta, shape: (np.exp(eta), np.exp(3 * eta) / shape),
)
