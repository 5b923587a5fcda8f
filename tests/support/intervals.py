"""The likelihood of a step baseline for intervals in plain NumPy.

It knows nothing of innermost intervals: the baseline may jump at the right end of every event.
"""

import numpy as np
from scipy.optimize import minimize

STEP = 1e-30j  # of a derivative in the complex plane, which loses no digits
HUGE = 1e60  # stands for an infinite baseline


def logistic(x):
    return 1 / (1 + np.exp(-x))


class StepLikelihood:
    """`r` is that of the logarithmic family. `link` is for a promotion time, and else `None`."""

    def __init__(self, rows, r=0.0, link=None, zero_tail=True, strata=None):
        self.left, self.right = rows["left"].to_numpy(float), rows["right"].to_numpy(float)
        self.r, self.link = r, link
        self.event, self.exact = self.right < np.inf, self.left == self.right
        self.exact &= self.event
        stratum = np.zeros(len(rows)) if strata is None else rows[strata].to_numpy(float)
        self.strata, self.times = np.unique(np.c_[stratum, self.right][self.event], axis=0).T
        own = self.strata[:, None] == stratum
        self.by_left = own & (self.times[:, None] <= self.left)
        self.by_right = own & (self.times[:, None] <= self.right)
        self.at_right = own & (self.times[:, None] == self.right)
        self.same = self.strata[:, None] == self.strata
        last = np.where(own, self.times[:, None], -np.inf).max(axis=0)
        self.cured = self.left > last if zero_tail else self.left == np.inf

    def _survival(self, x):
        return (1 + self.r * x) ** (-1 / self.r) if self.r else np.exp(-x)

    def __call__(self, predictors, jumps):
        """The predictors are by part. Any leading axes are for several points at once."""
        uncured = 1.0
        if self.link is not None:
            risk = self.link(predictors["incidence"])
            jumps = jumps / (jumps @ self.same)
        else:
            risk = np.exp(predictors.get("latency", 0.0))
        before = self._survival(risk * (jumps @ self.by_left))
        after = self._survival(risk * (jumps @ self.by_right))
        surviving = before
        if self.link is None and "incidence" in predictors:
            uncured = logistic(predictors["incidence"])
            surviving = logistic(-predictors["incidence"]) + uncured * before * ~self.cured
        density = risk * (jumps @ self.at_right) * after ** (1 + self.r)
        chance = uncured * np.where(self.exact, density, before - after)
        return np.log(np.where(self.event, chance, surviving)).sum(axis=-1)

    def maximise(self, designs, held=None):
        """Give the coefficients and the log-likelihood. `held` maps a position to its value."""
        widths = np.cumsum([x.shape[1] for x in designs.values()])
        size = len(self.times)

        def loglik(theta):
            *pieces, jumps = np.split(theta, widths, axis=-1)
            predictors = {k: b @ x.T for (k, x), b in zip(designs.items(), pieces, strict=True)}
            # Each jump multiplies 1 + L, so that a modest parameter makes L as good as infinite.
            total = jumps @ (self.same & (self.times[:, None] <= self.times)) / size
            return self(predictors, np.exp(total - jumps / size) * np.expm1(jumps / size))

        def loss(theta):
            with np.errstate(all="ignore"):
                values = loglik(theta + STEP * np.eye(len(theta)))
            return -values[0].real, -values.imag / STEP.imag

        start = np.r_[np.zeros(widths[-1]), np.ones(size)]
        bounds = [(-8, 8)] * widths[-1] + [(1e-9, 30 * size)] * size
        for position, value in (held or {}).items():
            start[position], bounds[position] = value, (value, value)
        options = {"ftol": 1e-13, "maxiter": 1000}
        found = minimize(loss, start, jac=True, bounds=bounds, method="SLSQP", options=options)
        return found.x[: widths[-1]], -found.fun
