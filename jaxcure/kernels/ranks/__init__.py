"""Rank estimation of a linear model for the time among the uncured."""
