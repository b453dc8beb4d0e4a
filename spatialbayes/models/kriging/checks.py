"""How closely kriging's table and neighbours stand for the exact likelihood, at the draws."""

import numpy as np

from spatialbayes.models.kriging.marginal_likelihood import TABULATED, Marginal
from spatialbayes.numerics.gp import solvers
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.surfaces import Draws, draw_count


def approximations(marginal: Marginal, draws: Draws) -> list[Check]:
    solver, checks = marginal.solver, []
    picked = np.linspace(0, draw_count(draws) - 1, 6).astype(int)
    extremes = [
        f(draws[p.name])
        for p in (marginal.covariance.length, marginal.covariance.noise[0])
        for f in (np.argmin, np.argmax)
    ]
    chosen = [{name: values[k] for name, values in draws.items()} for k in (*picked, *extremes)]
    exact = np.array([marginal.log_density(values) for values in chosen])
    if TABULATED in draws:
        errors = np.abs(exact - [values[TABULATED] for values in chosen])
        typical, worst = errors[: len(picked)].max(), errors.max()
        message = (
            f"The tabulated log likelihood is within {typical:.1g} of exact values at typical "
            f"draws, and within {worst:.1g} at extreme ones."
        )
        advice = (
            "The posterior is too wide or rough to tabulate. Tighten the prior of lengthscale, or "
            "use a simpler covariance. Set priors with priors=, not potentials."
        )
        fine = typical < 0.1 and worst < 1.0
        checks.append(Check.of("likelihood table", fine, "warn", message, advice))
    if solver.neighbours is not None:
        finer = solvers.Vecchia(solver.sites, 2 * solver.neighbours)
        gains = [marginal.log_density(values, finer) for values in chosen[: len(picked)]]
        # Tilting a Gaussian by a linear function moves it by that function's sd.
        shift = np.std(gains - exact[: len(picked)], ddof=1)
        message = (
            f"The likelihood conditions on {solver.neighbours} neighbours. Twice as many would "
            f"move the posterior by about {shift:.1g} sd."
        )
        advice = (
            f"Fit again with neighbours={2 * solver.neighbours} before you report intervals of "
            "the parameters."
        )
        checks.append(Check.of("neighbours", shift < 1.0, "warn", message, advice))
    return checks
