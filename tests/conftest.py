import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

from tests.simulate import cohort

matplotlib.use("Agg")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data, which cannot ship with the project."""
    if not SHARED.is_dir():
        reason = "the reference data in ../shared are absent"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


@pytest.fixture(scope="session")
def read(shared):
    return lambda name: pd.read_csv(shared / "data" / f"{name}.csv")


@pytest.fixture
def data():
    return cohort(0)
