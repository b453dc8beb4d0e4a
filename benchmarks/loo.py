"""LOO for two_stage against the plain pointwise likelihood. `large` times it on 74,607 pixels."""

import sys
import time
import warnings

import numpy as np
from scipy import special, stats

import spatialbayes as sb
from benchmarks import landscapes, measuring, two_stage_scale
from spatialbayes.criticism.loo import smoothed


def naive(fit, trials):
    """elpd and Pareto k from each pixel's likelihood given its own effect."""
    (scored,) = fit._specification.scored
    surface = fit._specification.surface("cover", fit._specification.data, fit._draws)
    link = scored.blocks(surface)(np.arange(len(scored.rows))).link
    density = stats.binom.logpmf(scored.y, trials, special.expit(link))
    weights, k = smoothed(density)
    return special.logsumexp(weights + density, axis=0).sum(), k


def both_models(name, data, population, cover):
    fits = {
        label: sb.fit(
            sb.models.two_stage(data, population, cover, 16, field), seed=1, progress=False
        )
        for label, field in (("M2", True), ("M1", False))
    }
    loo, (elpd, k) = fits["M2"].loo(), naive(fits["M2"], 16)
    print(f"{name}: elpd {loo.elpd:.0f} with k > 0.7 at {np.mean(loo.pareto_k.values > 0.7):.2%}")
    print(f"naive: elpd {elpd:.0f} with k > 0.7 at {np.mean(k > 0.7):.2%}")
    print(sb.compare(fits).round(1).to_string(), flush=True)


def large():
    data = landscapes.province(74607, 159, trials=1, truth=two_stage_scale.TRUTH)
    fit, _ = measuring.ours("74,607 pixels", lambda: two_stage_scale.make(data))
    wall, cpu = time.perf_counter(), time.process_time()
    print(fit.loo())
    print(f"LOO: {time.perf_counter() - wall:.0f} s wall, {time.process_time() - cpu:.0f} CPU s")
    print(f"peak memory, with the fit: {measuring.peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.FitWarning)
    if "large" in sys.argv:
        large()
    else:
        formulas = "residents ~ elevation + slope", "vegetated ~ elevation + slope + residents"
        both_models("Olinda", sb.datasets.load("olinda"), *formulas)
        both_models("simulated", landscapes.province(1652, 50), **landscapes.FORMULAS)
