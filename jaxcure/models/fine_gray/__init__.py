"""Regression on the subdistribution hazard of one cause (Fine and Gray 1999)."""
