"""Laws of the inputs."""

from shapsens.samplers._distributions import Categorical, lognormal, truncated_normal
from shapsens.samplers._empirical import Empirical
from shapsens.samplers._gaussian import GaussianCopula, MultivariateNormal
from shapsens.samplers._independent import Independent

__all__ = [
    "Categorical",
    "Empirical",
    "GaussianCopula",
    "Independent",
    "MultivariateNormal",
    "lognormal",
    "truncated_normal",
]
