"""A sparse orthonormal expansion of the model, used only as a control variate."""

from shapsens.methods._expansion.expansion import Expansion
from shapsens.methods._expansion.fitting import Runs, fit_expansion

__all__ = ["Expansion", "Runs", "fit_expansion"]
