"""The result of a Bayesian fit."""
