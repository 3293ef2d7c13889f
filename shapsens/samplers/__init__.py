"""Laws of the inputs."""

from shapsens.samplers._empirical import Empirical
from shapsens.samplers._gaussian import GaussianCopula, MultivariateNormal
from shapsens.samplers._independent import Independent
from shapsens.samplers._marginals import Categorical, lognormal, truncated_normal

__all__ = [
    "Categorical",
    "Empirical",
    "GaussianCopula",
    "Independent",
    "MultivariateNormal",
    "lognormal",
    "truncated_normal",
]
