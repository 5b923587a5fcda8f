"""Likelihoods whose baseline is a spline or a parametric family."""
