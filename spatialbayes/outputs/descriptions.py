"""A model in words, for reports and notebooks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from spatialbayes.formula import smooth_terms
from spatialbayes.numerics import Array
from spatialbayes.outputs.equations import mathml

# The one bibliography, by how a text cites each entry. Reports and the manual list from it.
SOURCES = {
    "Agarwal et al. 2002": "Agarwal, D. K., Gelfand, A. E. and Silander, J. A. (2002). "
    "Investigating tropical deforestation using two-stage spatially misaligned regression "
    "models. Journal of Agricultural, Biological, and Environmental Statistics 7, 420-439. "
    "doi:10.1198/108571102348.",
    "Anwar 2014": "Anwar, S. (2014). Spatial point process modelling of land use and land "
    "cover (LULC) change. PhD thesis, University of Twente.",
    "Baddeley and Turner 2000": "Baddeley, A. and Turner, R. (2000). Practical maximum "
    "pseudolikelihood for spatial point patterns. Australian and New Zealand Journal of "
    "Statistics 42, 283-322.",
    "Baddeley and van Lieshout 1995": "Baddeley, A. J. and van Lieshout, M. N. M. (1995). "
    "Area-interaction point processes. Annals of the Institute of Statistical Mathematics 47, "
    "601-619.",
    "Besag 1974": "Besag, J. (1974). Spatial interaction and the statistical analysis of "
    "lattice systems. Journal of the Royal Statistical Society B 36, 192-236.",
    "Besag et al. 1991": "Besag, J., York, J. and Mollié, A. (1991). Bayesian image "
    "restoration, with two applications in spatial statistics. Annals of the Institute of "
    "Statistical Mathematics 43, 1-20.",
    "Brown et al. 2002": "Brown, D. G., Goovaerts, P., Burnicki, A. and Li, M.-Y. (2002). "
    "Stochastic simulation of land-cover change using geostatistics and generalized additive "
    "models. Photogrammetric Engineering and Remote Sensing 68, 1051-1061.",
    "Bürkner et al. 2021": "Bürkner, P.-C., Gabry, J. and Vehtari, A. (2021). Efficient "
    "leave-one-out cross-validation for Bayesian non-factorized normal and Student-t models. "
    "Computational Statistics 36, 1243-1261.",
    "Coeurjolly and Rubak 2013": "Coeurjolly, J.-F. and Rubak, E. (2013). Fast covariance "
    "estimation for innovations computed from a spatial Gibbs point process. Scandinavian Journal "
    "of Statistics 40, 669-684.",
    "Cronie and van Lieshout 2018": "Cronie, O. and van Lieshout, M. N. M. (2018). A "
    "non-model-based approach to bandwidth selection for kernel estimators of spatial intensity "
    "functions. Biometrika 105, 455-462.",
    "Datta et al. 2016": "Datta, A., Banerjee, S., Finley, A. O. and Gelfand, A. E. (2016). "
    "Hierarchical nearest-neighbor Gaussian process models for large geostatistical datasets. "
    "Journal of the American Statistical Association 111, 800-812.",
    "Diggle et al. 1998": "Diggle, P. J., Tawn, J. A. and Moyeed, R. A. (1998). Model-based "
    "geostatistics. Applied Statistics 47, 299-350.",
    "Fuglstad et al. 2019": "Fuglstad, G.-A., Simpson, D., Lindgren, F. and Rue, H. (2019). "
    "Constructing priors that penalize the complexity of Gaussian random fields. Journal of the "
    "American Statistical Association 114, 445-452.",
    "Geyer 1999": "Geyer, C. J. (1999). Likelihood inference for spatial point processes. In "
    "Stochastic Geometry: Likelihood and Computation, 79-140. Chapman and Hall/CRC.",
    "Heaton et al. 2019": "Heaton, M. J., Datta, A., Finley, A. O. and others (2019). A case study "
    "competition among methods for analyzing large spatial data. Journal of Agricultural, "
    "Biological and Environmental Statistics 24, 398-425.",
    "Hoffman and Gelman 2014": "Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler: "
    "adaptively setting path lengths in Hamiltonian Monte Carlo. Journal of Machine Learning "
    "Research 15, 1593-1623.",
    "Leroux et al. 2000": "Leroux, B. G., Lei, X. and Breslow, N. (2000). Estimation of "
    "disease rates in small areas: a new mixed model for spatial dependence. In Statistical "
    "Models in Epidemiology, the Environment, and Clinical Trials, 179-191. Springer.",
    "Lindgren et al. 2011": "Lindgren, F., Rue, H. and Lindström, J. (2011). An explicit link "
    "between Gaussian fields and Gaussian Markov random fields: the stochastic partial "
    "differential equation approach. Journal of the Royal Statistical Society B 73, 423-498.",
    "Møller et al. 1998": "Møller, J., Syversveen, A. R. and Waagepetersen, R. P. (1998). Log "
    "Gaussian Cox processes. Scandinavian Journal of Statistics 25, 451-482.",
    "Piironen and Vehtari 2017": "Piironen, J. and Vehtari, A. (2017). Sparsity information and "
    "regularization in the horseshoe and other shrinkage priors. Electronic Journal of Statistics "
    "11, 5018-5051.",
    "Paciorek and Schervish 2006": "Paciorek, C. J. and Schervish, M. J. (2006). Spatial "
    "modelling using a new class of nonstationary covariance functions. Environmetrics 17, "
    "483-506.",
    "Potter and Stern 1963": "Potter, J. E. and Stern, R. G. (1963). Statistical filtering of "
    "space navigation measurements. AIAA Guidance and Control Conference.",
    "Ribatet et al. 2012": "Ribatet, M., Cooley, D. and Davison, A. C. (2012). Bayesian inference "
    "from composite likelihoods, with an application to spatial extremes. Statistica Sinica 22, "
    "813-845.",
    "Riebler et al. 2016": "Riebler, A., Sørbye, S. H., Simpson, D. and Rue, H. (2016). An "
    "intuitive Bayesian spatial model for disease mapping that accounts for scaling. Statistical "
    "Methods in Medical Research 25, 1145-1165.",
    "Simpson et al. 2017": "Simpson, D., Rue, H., Riebler, A., Martins, T. G. and Sørbye, S. H. "
    "(2017). Penalising model component complexity: a principled, practical approach to "
    "constructing priors. Statistical Science 32, 1-28.",
    "Strauss 1975": "Strauss, D. J. (1975). A model for clustering. Biometrika 62, 467-475.",
    "Tanaka and Nishii": "Tanaka, S. and Nishii, R. A model of deforestation with spatial "
    "dependency by human population growth.",
    "Vecchia 1988": "Vecchia, A. V. (1988). Estimation and model identification for "
    "continuous spatial processes. Journal of the Royal Statistical Society B 50, 297-312.",
    "Vehtari et al. 2017": "Vehtari, A., Gelman, A. and Gabry, J. (2017). Practical Bayesian "
    "model evaluation using leave-one-out cross-validation and WAIC. Statistics and Computing "
    "27, 1413-1432.",
    "Watanabe 2010": "Watanabe, S. (2010). Asymptotic equivalence of Bayes cross validation "
    "and widely applicable information criterion in singular learning theory. Journal of Machine "
    "Learning Research 11, 3571-3594.",
    "Wikle and Royle": "Wikle, C. K. and Royle, J. A. Spatial statistical modeling in biology. "
    "UNESCO-EOLSS.",
}


@dataclass(frozen=True)
class Description:
    equations: Sequence[str]
    method: str  # sentences that cite keys of `SOURCES`


def references(text: str) -> list[str]:
    return [source for key, source in SOURCES.items() if key in text]


def priors_in_words(priors: Mapping[str, Any]) -> str:
    """Sentences, each after a space, on the priors that need a source."""
    text = ""
    if names := [name for name, prior in priors.items() if prior.distribution == "PC"]:
        ranges = any("range" in name or "lengthscale" in name for name in names)
        sources = "Simpson et al. 2017" + "; Fuglstad et al. 2019" * ranges
        text += f" We put a penalised-complexity prior on {', '.join(names)} ({sources})."
    if any(prior.distribution == "Horseshoe" for prior in priors.values()):
        text += " Slopes had a regularised horseshoe prior (Piironen and Vehtari 2017)."
    return text


def decimals_for(low: float, high: float) -> int:
    """Those that reach the second digit of an interval's width, and show a small lower end."""
    with np.errstate(all="ignore"):
        width = min(high - low, np.abs([low, high]).max(), *[10 * low] * bool(low > 0))
        digits = np.nan_to_num(1 - np.floor(np.log10(width)), posinf=2)
    return int(np.clip(digits, 0, 12))


def estimate(values: Array, unit: str = "") -> str:
    """The median and 95% interval."""
    low, middle, high = np.quantile(values, [0.025, 0.5, 0.975])
    decimals = 0 if unit == "%" else decimals_for(low, high)
    low, middle, high = (f"{value:z,.{decimals}f}{unit}" for value in (low, middle, high))
    return f"{middle} ({low} to {high})"


def linear(name: str, terms: Sequence[str]) -> str:
    smooths = smooth_terms.smooths_of(terms)
    return " + ".join(
        term if term in smooths else f"{name}[{term}]" + f" · {term}" * (term != "Intercept")
        for term, smooth in zip(terms, smooths, strict=True)
        if smooth is None
    )


def equations_html(description: Description) -> str:
    style = "margin: .5em 0 .5em 2em; text-indent: -2em; font-size: 1.05em"
    return "".join(f'<p style="{style}">{mathml(line)}</p>' for line in description.equations)


def pairs_html(values: Mapping[str, Any]) -> str:
    left = 'style="text-align: left"'
    rows = (
        f"<tr><th {left}>{escape(k)}</th><td {left}>{escape(str(v))}</td></tr>"
        for k, v in values.items()
    )
    return f"<table>{''.join(rows)}</table>"
