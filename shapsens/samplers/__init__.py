"""Laws of the inputs."""

from shapsens.samplers._gaussian import GaussianCopula, MultivariateNormal
from shapsens.samplers._independent import Independent
from shapsens.samplers._marginals import Categorical, lognormal, truncated_normal

__all__ = [
    "Categorical",
    "GaussianCopula",
    "Independent",
    "MultivariateNormal",
    "lognormal",
    "truncated_normal",
]
