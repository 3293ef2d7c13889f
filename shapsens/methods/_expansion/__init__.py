"""A sparse orthonormal expansion of the model, used only as a control variate."""

from shapsens.methods._expansion.expansion import Expansion
from shapsens.methods._expansion.fitting import fit_expansion
from shapsens.methods._expansion.selection import Runs

__all__ = ["Expansion", "Runs", "fit_expansion"]
