"""The families by name."""

from spatialbayes.latent.families.base import Family
from spatialbayes.latent.families.binomial import Binomial
from spatialbayes.latent.families.gaussian import Gaussian
from spatialbayes.latent.families.negative_binomial import NegativeBinomial
from spatialbayes.latent.families.ordinal import Ordinal
from spatialbayes.latent.families.poisson import Poisson
from spatialbayes.latent.families.zero_inflated_poisson import ZeroInflatedPoisson

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "zero_inflated_poisson": ZeroInflatedPoisson,
    "binomial": Binomial,
    "ordinal": Ordinal,
}
