"""The Cox model with Efron's handling of tied event times."""
