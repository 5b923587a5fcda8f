"""Benchmarks and long simulations. Run `python -m bench --help`."""

import os

# Some sections measure in a child process, which could not share a GPU that this one had filled.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
