"""The referee of a Fine-Gray fit: its equations, with every risk set written out."""

import numpy as np
import pandas as pd

import jaxcure as jc
from bench.stress.differences import require_root
from bench.stress.referees import Predictors
from tests.models.fine_gray.reference import DenseFineGray


def fine_gray(
    fit: jc.Fit, rows: pd.DataFrame, late: bool = False, strata: str | None = None
) -> None:
    ones = np.ones(len(rows))
    linear = Predictors(fit, rows, ones)
    dense = DenseFineGray(rows, linear.columns["incidence"], late, strata)
    risk_sets = dense.risk_sets(ones)

    def equations(at: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(lambda x: dense.expand(x, ones, risk_sets)[0], -1, at)

    require_root(equations, linear.at, size=len(rows))
