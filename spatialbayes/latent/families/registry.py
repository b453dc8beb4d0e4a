"""The families by name."""

from spatialbayes.latent.families.base import Family
from spatialbayes.latent.families.beta import Beta
from spatialbayes.latent.families.beta_binomial import BetaBinomial
from spatialbayes.latent.families.binomial import Binomial
from spatialbayes.latent.families.gamma import Gamma
from spatialbayes.latent.families.gaussian import Gaussian
from spatialbayes.latent.families.lognormal import Lognormal
from spatialbayes.latent.families.negative_binomial import NegativeBinomial
from spatialbayes.latent.families.ordinal import Ordinal
from spatialbayes.latent.families.poisson import Poisson
from spatialbayes.latent.families.student import Student
from spatialbayes.latent.families.truncated_negative_binomial import TruncatedNegativeBinomial
from spatialbayes.latent.families.tweedie import Tweedie
from spatialbayes.latent.families.zero_inflated_poisson import ZeroInflatedPoisson

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "zero_inflated_poisson": ZeroInflatedPoisson,
    "binomial": Binomial,
    "ordinal": Ordinal,
    "tweedie": Tweedie,
    "gamma": Gamma,
    "lognormal": Lognormal,
    "beta": Beta,
    "beta_binomial": BetaBinomial,
    "student": Student,
}
# The family of a hurdle's values above zero.
HURDLES: dict[str, type[Family]] = {
    "hurdle_gamma": Gamma,
    "hurdle_lognormal": Lognormal,
    "hurdle_negative_binomial": TruncatedNegativeBinomial,
}
