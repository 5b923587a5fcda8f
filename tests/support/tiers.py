"""Share a test's cases between its own tier and the exhaustive tests."""

import pytest


def exhaustive_except(usual, names):
    assert set(usual) <= set(names)
    return [pytest.param(x, marks=() if x in usual else pytest.mark.exhaustive) for x in names]
