"""Why Cao's Table 3.1 has a bias without the zero tail: their estimator, written out in NumPy.

The weighted likelihood (3.4) has their spline, with a knot at the median time and its end at the
end of follow-up. It is maximised to the end, and by their EM with Nelder-Mead from zero. All
see the same data sets as jaxcure, so the differences have small Monte Carlo errors.
"""

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.optimize import minimize
from scipy.special import expit

import jaxcure as jc
from bench.published import SEED
from bench.tables import print_table

REPLICATES, ROWS, FOLLOW_UP = 100, 2000, 4.5
# The thesis gives neither a start nor a rule. This is a start at zero, and the change in any
# parameter below which EM stops.
TOLERANCES = (1e-1, 1e-2, 1e-3)
_MOST_EM_STEPS = 200
_NO_HAZARD = 0.5  # the true one ends at 5
_SIMPLEX_EVALUATIONS = 500  # the default of R's `optim`


class Sieve:
    """The parameters are the latency's, the incidence's, and the spline's log coefficients."""

    def __init__(self, cohort: pd.DataFrame) -> None:
        knots = np.r_[0, 0, cohort["time"].median(), FOLLOW_UP, FOLLOW_UP]
        rows, basis = cohort.dropna(subset="x"), BSpline(knots, np.eye(3), 1)
        time, self.event = rows["time"].to_numpy(), rows["event"].to_numpy() == 1
        self.x = rows[["x", "z"]].to_numpy()
        self.z = np.c_[self.x, np.ones(len(rows))]
        self.weights = np.where(self.event, 1 / 0.6, 1 / 0.2)
        self.rates, self.rises = basis(time[self.event]), basis.antiderivative()(time)

    def _parts(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The log odds of being uncured, the cumulative hazards, and the events' log hazards."""
        latency, spline = self.x @ theta[:2], np.exp(theta[5:])
        own = self.weights[self.event] @ (np.log(self.rates @ spline) + latency[self.event])
        return self.z @ theta[2:5], self.rises @ spline * np.exp(latency), own

    def loss(self, theta: np.ndarray) -> float:
        odds, hazard, own = self._parts(theta)
        each = np.where(self.event, odds - hazard, np.logaddexp(0, odds - hazard))
        return -own - self.weights @ (each - np.logaddexp(0, odds))

    def em_step(self, theta: np.ndarray) -> np.ndarray:
        odds, hazard, _ = self._parts(theta)
        uncured = np.where(self.event, 1, expit(odds - hazard))

        def expected(new: np.ndarray) -> float:
            odds, hazard, own = self._parts(new)
            return -own - self.weights @ (uncured * (odds - hazard) - np.log1p(np.exp(odds)))

        # R's first simplex and tolerance.
        simplex = theta + (0.1 * np.abs(theta).max() or 0.1) * np.eye(9, 8, -1)
        limits = {"maxfev": _SIMPLEX_EVALUATIONS, "fatol": 1e-8 * expected(theta), "xatol": np.inf}
        options = {"initial_simplex": simplex, **limits}
        return minimize(expected, theta, method="Nelder-Mead", options=options).x

    def estimates(self) -> dict[str, np.ndarray]:
        found, theta = {}, np.zeros(8)
        for _ in range(_MOST_EM_STEPS):
            theta, before = self.em_step(theta), theta
            for tolerance in TOLERANCES:
                if np.abs(theta - before).max() < tolerance:
                    found.setdefault(f"EM, stopped at {tolerance:g}", theta)
            if len(found) == len(TOLERANCES):
                break
        for tolerance in TOLERANCES:  # the step limit is a rule too
            found.setdefault(f"EM, stopped at {tolerance:g}", theta)
        starts = (theta, np.zeros(8), 4 * np.eye(8)[-1])  # the last has a steep final hazard
        ends = [minimize(self.loss, start, method="BFGS") for start in starts]
        return {"Highest maximum": min(ends, key=lambda x: x.fun).x, **found}


def main(replicates: int = REPLICATES) -> None:
    scenario = jc.scenarios.get("cao-2024-table-3-1", tail="none", follow_up=FOLLOW_UP)
    model, options = scenario.model["ipw"]
    terms = [("latency", "x"), ("latency", "z")]
    terms += [("incidence", "x"), ("incidence", "z"), ("incidence", "Intercept")]
    gaps = []
    for index in range(replicates):
        cohort = options["design"].draw(scenario.sample(ROWS, SEED + index), seed=SEED + index)
        ours = model.fit(cohort, **options).tidy().set_index(["part", "term"])["estimate"][terms]
        sieve = Sieve(cohort)
        theirs = sieve.estimates()
        least = sieve.loss(theirs["Highest maximum"])
        gaps.append(
            {
                name: [
                    *(found[:5] - ours),
                    sieve.loss(found) - least,
                    np.exp(found[-1]) < _NO_HAZARD,
                ]
                for name, found in theirs.items()
            }
        )
    headings = [*map(", ".join, terms), "Log-likelihood lost", f"Final hazard below {_NO_HAZARD}"]
    rows = []
    for name in gaps[0]:
        each = np.array([gap[name] for gap in gaps])
        errors = each.std(axis=0, ddof=1) / np.sqrt(replicates)
        cells = [f"{x:z.3f} ± {e:.3f}" for x, e in zip(each.mean(axis=0), errors, strict=True)]
        rows.append({"Cao's spline": name, **dict(zip(headings, cells, strict=True))})
    print(f"The mean of their `ipw` estimate less ours, over {replicates} data sets:\n")
    print_table(rows)
