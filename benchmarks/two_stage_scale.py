"""two_stage on the paper's full problem: 74,607 Bernoulli pixels in 159 towns, simulated."""

import timeit

import spatialbayes as sb
from benchmarks import landscapes, measuring
from spatialbayes.inference.nuts.compilation import compile_model

# A 1 km pixel holds a sixteenth of the people of a 4 km one.
TRUTH = landscapes.TABLE_1 | {
    "population_coef[Intercept]": 2.9,
    "cover_coef[people]": 16 * landscapes.TABLE_1["cover_coef[people]"],
}


def make(data):
    return sb.models.two_stage(data, **landscapes.FORMULAS, trials=1)


def gradient_seconds(model):
    compiled = compile_model(model)
    position = compiled.start(0)
    return (
        min(timeit.repeat(lambda: compiled.density.gradient(position), number=20, repeat=20)) / 20
    )


if __name__ == "__main__":
    small, full = (landscapes.province(n, 159, trials=1, truth=TRUTH) for n in (7461, 74607))
    fit, _ = measuring.ours("74,607 pixels", lambda: make(full))
    print(fit.summary().assign(truth=TRUTH).to_string(float_format="{:.4g}".format))
    print(fit.check())
    print(f"steps per draw: {float(fit.idata['sample_stats']['n_steps'].mean()):.0f}")
    print(f"peak memory: {measuring.peak_gigabytes():.2f} GB")
    few, many = gradient_seconds(make(small)), gradient_seconds(fit.model)
    print(f"ms per gradient: {few * 1e3:.2f} and {many * 1e3:.2f}, ratio {many / few:.1f}")
