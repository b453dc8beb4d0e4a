"""Without a field, the posterior sits on the maximum that glmmTMB and survreg find."""

import json
from pathlib import Path

import numpy as np
import pytest
import support

import spatialbayes as sb

PEERS = Path(__file__).parent / "peers"
REFERENCE = json.loads((PEERS / "reference.json").read_text())
MODELS = {
    name: {
        "formula": f"{name} ~ a",
        "family": name,
        "trials": "n" if name == "beta_binomial" else None,
    }
    for name in REFERENCE
    if name not in ("peers", "ldTweedie", "slopes", "censored")
}
MODELS["slopes"] = {"formula": "slopes ~ a + (1 + a | g)"}
MODELS["censored"] = {"formula": "hidden ~ a", "family": "lognormal", "censored": ("low", "high")}
LABELS = {
    "coef": ["coef[Intercept]", "coef[a]"],
    "presence": ["presence_coef[Intercept]", "presence_coef[a]"],
    "sds": ["group_g_sd", "group_g_sd[a]"],
    "correlation": ["group_g_correlation[Intercept, a]"],
}


@pytest.mark.parametrize("name", MODELS)
def test_the_posterior_agrees_with_r(name):
    model = sb.models.glmm(sb.data.points(PEERS / "simulated.csv"), field=None, **MODELS[name])
    table, theirs = (
        support.quick_fit(model, draws=400, tune=200, chains=2).summary(),
        REFERENCE[name],
    )
    np.testing.assert_allclose(table["sd"][LABELS["coef"]], theirs["se"], rtol=0.2)
    for key in set(theirs) - {"se"}:
        own = table.loc[LABELS.get(key, [key])]
        # A scale's posterior is skewed, so its median is not at the maximum.
        within = 0.25 if key in ("coef", "presence") else 0.7
        within += 2.5 / own["ess_bulk"] ** 0.5  # two Monte Carlo errors of a median
        assert (abs(own["median"] - theirs[key]) < within * own["sd"]).all(), (own, theirs[key])
