"""Benchmarks and long simulations. Run `python -m bench --help`."""
