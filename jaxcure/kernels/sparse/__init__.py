"""Fits under a penalty that sets coefficients to zero, with no matrix over the coefficients."""
