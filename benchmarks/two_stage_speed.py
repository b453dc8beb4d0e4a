"""two_stage against the textbook PyMC model, at the paper's size: 1,652 pixels in 50 towns."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import spatialbayes as sb
from benchmarks import landscapes, measuring


def textbook_model(data):
    """Non-centred pm.ICAR fields and standardised covariates, with our priors."""
    pixels = data[["elevation", "slope", "forest"]].to_dataframe().dropna()
    town = data.indexes["area"].get_indexer(data["overlap_area"].values)
    town = dict(
        zip(zip(data["overlap_y"].values, data["overlap_x"].values, strict=True), town, strict=True)
    )
    town, totals = np.array([town[place] for place in pixels.index]), data["people"].values
    x = pixels[["elevation", "slope"]].to_numpy()
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    even = (totals / np.bincount(town))[town]
    grid = data[["forest"]].drop_dims(["area", "overlap"], errors="ignore")
    towns, cells = (sb.data.graph(part).sparse.toarray().astype(int) for part in (data, grid))
    with pm.Model() as model:
        beta = pm.Normal("beta", [np.log(even.mean()), 0, 0], [5, 2.5, 2.5])
        alpha = pm.Normal("alpha", 0, [5, 2.5, 2.5, 2.5])
        sd = pm.HalfNormal("sd", 2.5, shape=2)
        delta, phi = sd[0] * pm.ICAR("delta", W=towns), sd[1] * pm.ICAR("phi", W=cells)
        rate = pt.exp(beta[0] + x @ beta[1:] + delta[town])
        summed = pt.zeros(len(totals))[town].inc(rate)
        pm.Poisson("people", summed, observed=totals)
        people = (rate * (totals / summed)[town] - even.mean()) / even.std()
        logit = alpha[0] + x @ alpha[1:3] + alpha[3] * people + phi
        pm.Binomial("forest", 16, logit_p=logit, observed=pixels["forest"].to_numpy())
    return model


def make(data):
    return sb.models.two_stage(data, **landscapes.FORMULAS, trials=16)


def wall_times():
    """A whole process (imports, data, model, fit) with empty compilation caches, then again."""
    with tempfile.TemporaryDirectory() as cache:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        for state in ("cold", "warm"):
            start = time.perf_counter()
            command = [sys.executable, "-m", "benchmarks.two_stage_speed", "fit"]
            subprocess.run(command, env=os.environ | caches, check=True)
            print(f"{state}: {time.perf_counter() - start:.0f} s wall", flush=True)


if __name__ == "__main__":
    data = landscapes.province(1652, 50)
    fit, ours = measuring.ours("spatialbayes", lambda: make(data))
    if "fit" not in sys.argv:
        print(
            fit.summary().assign(truth=landscapes.TABLE_1).to_string(float_format="{:.4g}".format)
        )
        print(
            f"ratio: {ours / measuring.textbook(textbook_model(data), ['beta', 'alpha', 'sd']):.0f}"
        )
        wall_times()
