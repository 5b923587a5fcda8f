"""Conjugate gradients, against NumPy's direct solution."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxcure.kernels.conjugate_gradients import conjugate_gradients


@jax.jit
def solve(matrix, right, most_passes):
    diagonal = abs(matrix.diagonal())[:, None]
    return conjugate_gradients(matrix.dot, lambda x: x / diagonal, right, 1e-12, most_passes)


def test_it_solves_a_definite_system_and_reports_any_other():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(30, 12)) * np.geomspace(1, 1e3, 12)
    matrix = root.T @ root
    right = rng.normal(size=(12, 3)) * [1, 1e-30, 0]
    with jax.enable_x64(True):
        solution, solved = solve(matrix, right, 30)
        assert solved
        assert_allclose(solution, np.linalg.solve(matrix, right), rtol=1e-8)
        assert not solve(matrix, right, 3)[1]
        assert not solve(matrix - 2 * matrix[0, 0] * np.eye(12), right, 30)[1]
        assert not solve(matrix, right * np.nan, 30)[1]
