"""Writes simulated.csv: one response for each family, drawn with NumPy alone."""

import numpy as np
import pandas as pd
from scipy.special import expit

rng, size = np.random.default_rng(5), 400
a, n, g = rng.normal(size=size).round(2), rng.integers(5, 30, size), rng.integers(0, 40, size)
mean, share = np.exp(0.8 + 0.5 * a), expit(-0.3 + 0.7 * a)
present = rng.uniform(size=size) < expit(0.6 + a)
counts = rng.negative_binomial(2, 2 / (2 + mean), (200, size))
effects = rng.multivariate_normal([0, 0], [[0.5, 0.15], [0.15, 0.16]], 40)[g]
hidden = mean * rng.lognormal(0, 0.7, size)
banded = (hidden > 3) & (hidden < 4)
table = {
    "x": rng.uniform(size=size),
    "y": rng.uniform(size=size),
    "a": a,
    "n": n,
    "g": g,
    "tweedie": rng.gamma(rng.poisson(mean**0.5), mean**0.5),
    "gamma": rng.gamma(2, mean / 2),
    "lognormal": mean * rng.lognormal(0, 0.6, size),
    "beta": np.clip(rng.beta(8 * share, 8 * (1 - share)), 0.001, 0.999),
    "beta_binomial": rng.binomial(n, rng.beta(6 * share, 6 * (1 - share))),
    "student": 0.8 + 0.5 * a + 0.6 * rng.standard_t(4, size),
    "hurdle_gamma": present * rng.gamma(2, mean / 2),
    "hurdle_lognormal": present * mean * rng.lognormal(0, 0.6, size),
    "hurdle_negative_binomial": present * counts[(counts > 0).argmax(axis=0), range(size)],
    "slopes": rng.poisson(2 * mean * np.exp(effects[:, 0] + effects[:, 1] * a)),
    "low": np.select([hidden < 1.2, hidden > 7, banded], [np.nan, 7, 3], hidden),
    "high": np.select([hidden < 1.2, hidden > 7, banded], [1.2, np.nan, 4], hidden),
}
pd.DataFrame(table).round(3).to_csv("simulated.csv", index=False)
