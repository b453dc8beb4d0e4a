"""glmm against textbook PyMC: binomial ICAR on 1,652 simulated cells, and BYM2 on nc_sids."""

import numpy as np
import pymc as pm
from scipy import stats

import spatialbayes as sb
from benchmarks import landscapes, measuring


def standardised(x):
    return (x - x.mean(axis=0)) / x.std(axis=0)


def binomial_icar():
    data = landscapes.province(1652, 50)[["forest", "elevation", "slope"]]
    formula = "forest ~ elevation + slope"
    _, ours = measuring.ours(
        "binomial ICAR", lambda: sb.models.glmm(data, formula, "binomial", "icar", trials=16)
    )
    cells = data.to_dataframe().dropna()
    x, links = standardised(cells[["elevation", "slope"]].to_numpy()), sb.data.graph(data).sparse
    with pm.Model() as model:
        coef, sd = pm.Normal("coef", 0, [5, 2.5, 2.5]), pm.HalfNormal("sd", 2.5)
        logit = coef[0] + x @ coef[1:] + sd * pm.ICAR("field", W=links.toarray().astype(int))
        pm.Binomial("forest", 16, logit_p=logit, observed=cells["forest"].to_numpy())
    print(f"ratio: {ours / measuring.textbook(model, ['coef', 'sd']):.1f}")


def bym2():
    data, formula = sb.datasets.load("nc_sids"), "SID74 ~ I(NWBIR74 / BIR74)"
    _, ours = measuring.ours(
        "BYM2", lambda: sb.models.glmm(data, formula, field="bym2", exposure="BIR74")
    )
    deaths, births = data["SID74"].values, data["BIR74"].values
    x, links = standardised(data["NWBIR74"].values / births), sb.data.graph(data).sparse.toarray()
    scale = stats.gmean(np.diag(np.linalg.pinv(np.diag(links.sum(axis=1)) - links, rtol=1e-10)))
    with pm.Model() as model:
        coef = pm.Normal("coef", [np.log(deaths.sum() / births.sum()), 0], [5, 2.5])
        sd, share = pm.HalfNormal("sd", 2.5), pm.Beta("share", 1, 1)
        structured = pm.ICAR("structured", W=links.astype(int)) * pm.math.sqrt(share / scale)
        field = sd * (structured + pm.Normal("unstructured", shape=100) * pm.math.sqrt(1 - share))
        pm.Poisson("deaths", births * pm.math.exp(coef[0] + coef[1] * x + field), observed=deaths)
    print(f"ratio: {ours / measuring.textbook(model, ['coef', 'sd', 'share']):.1f}")


if __name__ == "__main__":
    binomial_icar()
    bym2()
