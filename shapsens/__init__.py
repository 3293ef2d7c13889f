"""Shares of a model's variance: Shapley effects, PME and Sobol' indices."""

__version__ = "0.1.0"
