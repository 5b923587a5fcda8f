"""Competing risks: two dependent causes, and the probability of one by a horizon."""
