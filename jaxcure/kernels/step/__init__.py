"""Likelihoods whose baseline jumps at each event time."""
