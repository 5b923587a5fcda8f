"""Predictions, with delta-method intervals."""
