"""Shared frailty: a random factor on the hazard, which the rows of a group have in common."""
