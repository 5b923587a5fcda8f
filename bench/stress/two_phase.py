"""Referees of the two-phase estimators, for a Cox model in `arm` and an expensive `age`.

Each redoes in NumPy whatever fits the estimator rests on, and takes none of them from jaxcure.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

import jaxcure as jc
from bench.stress.differences import (
    LONGEST_STEP,
    NotASolutionError,
    UndecidedError,
    require_stationary,
)
from bench.stress.referees import Predictors, log_jumps_of, require_maximum

_MOST_STEPS = 200
# Past this condition number, solving loses the digits that a verdict needs.
_ILL_CONDITIONED = 1e9
_MOST_DISCRETE_VALUES = 10


class Cox(NamedTuple):
    """Breslow's partial likelihood. Coefficients lie along the last axis, and may be complex."""

    time: np.ndarray
    event: np.ndarray
    x: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, rows: pd.DataFrame, x: np.ndarray, weights: np.ndarray) -> "Cox":
        return cls(rows["time"].to_numpy(), rows["event"].to_numpy() == 1, x, weights * 1.0)

    @property
    def counted(self) -> np.ndarray:
        return self.event & (self.weights.real > 0)

    def risks(self, slopes: np.ndarray) -> np.ndarray:
        """For each counted event, the weighted risk of each row that is still followed."""
        followed = self.time >= self.time[self.counted, None]
        return followed * self.weights * np.exp(slopes @ self.x.T)[..., None, :]

    def jumps(self, slopes: np.ndarray) -> np.ndarray:
        return self.weights[self.counted] / self.risks(slopes).sum(axis=-1)

    def loglik(self, slopes: np.ndarray) -> np.ndarray:
        own = slopes @ self.x[self.counted].T - np.log(self.risks(slopes).sum(axis=-1))
        return own @ self.weights[self.counted]

    def score(self, slopes: np.ndarray) -> np.ndarray:
        risks = self.risks(slopes)
        means = risks @ self.x / risks.sum(axis=-1, keepdims=True)
        return self.weights[self.counted] @ (self.x[self.counted] - means)

    def information(self, slopes: np.ndarray) -> np.ndarray:
        """By complex steps, which are exact to rounding."""
        return -self.score(slopes + 1e-30j * np.eye(len(slopes))).imag * 1e30

    def maximum(self) -> np.ndarray:
        slopes = np.zeros(self.x.shape[1])
        for _ in range(_MOST_STEPS):
            information = self.information(slopes)
            if not np.isfinite(information).all() or np.linalg.cond(information) > 1e14:
                break
            step = np.linalg.solve(information, self.score(slopes))
            if np.abs(step).max() < 1e-7:
                return slopes + step
            while not self.loglik(slopes + step) >= self.loglik(slopes) - 1e-12:
                step /= 2
            slopes = slopes + step
        raise NotASolutionError("a fit beneath it that has no maximum")

    def effects(self, slopes: np.ndarray) -> np.ndarray:
        """The derivative of the maximum in each row's log weight."""
        moved = self.weights * (1 + 1e-30j * np.eye(len(self.weights)))
        scores = np.array([self._replace(weights=w).score(slopes).imag * 1e30 for w in moved])
        return np.linalg.solve(self.information(slopes), scores.T).T


def _standardised(fit: jc.Fit, rows: pd.DataFrame) -> tuple[Predictors, np.ndarray, np.ndarray]:
    """The predictors, their columns, and where zero lies in those. A blank age is the mean."""
    rows = rows.fillna({"age": rows["age"].mean()})
    linear, given = Predictors(fit, rows, np.ones(len(rows))), rows[["arm", "age"]].to_numpy(float)
    return linear, linear.columns["latency"], -given.mean(axis=0) / given.std(axis=0)


def update(fit: jc.Fit, rows: pd.DataFrame, weights: np.ndarray) -> None:
    """Section 3.3.2 of Cao (2024), with the covariances from influence functions."""
    linear, x, _ = _standardised(fit, rows)
    cheap = np.c_[x[:, 0], (rows["proxy"] - rows["proxy"].mean()) / rows["proxy"].std()]
    fits = [Cox.of(rows, *given) for given in ((x, weights), (cheap, weights))]
    fits.append(Cox.of(rows, cheap, np.ones(len(rows))))
    slopes = [cox.maximum() for cox in fits]
    own, part, whole = (cox.effects(at) for cox, at in zip(fits, slopes, strict=True))
    gap = part - whole
    if np.linalg.eigvalsh(gap.T @ gap)[0] * _ILL_CONDITIONED < np.sum(whole**2):
        raise UndecidedError
    gain = np.linalg.solve(gap.T @ gap, gap.T @ own)
    updated = slopes[0] - (slopes[1] - slopes[2]) @ gain
    if (distance := np.abs(updated - linear.at).max()) > LONGEST_STEP:
        raise NotASolutionError(f"an update that is {distance:.1e} away")
    errors = np.linalg.norm(own - gap @ gain, axis=0)
    spreads = rows.fillna({"age": rows["age"].mean()})[["arm", "age"]].std(ddof=0).to_numpy()
    if not np.allclose(linear.table["std_error"] * spreads, errors, rtol=1e-3, atol=1e-6):
        raise NotASolutionError("other standard errors")


def donor_weights(rows: pd.DataFrame) -> np.ndarray:
    """What each unmeasured row gives to each measured one, by the rules in the manual."""
    measured, proxy = rows["age"].notna().to_numpy(), rows["proxy"].to_numpy()
    gaps = proxy[~measured, None] - proxy
    shares, within = [], []
    for inside in (rows["stratum"].to_numpy() == k for k in rows["stratum"].unique()):
        donors = inside & measured
        if len(set(proxy)) <= _MOST_DISCRETE_VALUES:
            match = gaps == 0
            shares.append(np.log(match[:, inside].sum(axis=1)))
            near = np.log(match | ~match[:, donors].any(axis=1, keepdims=True))
        else:
            spread = proxy[inside].std() if np.ptp(proxy[inside]) else proxy.std()
            narrow, wide = (spread / 2 * x.sum() ** (-1 / 3) for x in (donors, inside))
            shares.append(logsumexp(-((gaps[:, inside] / wide) ** 2) / 2, axis=1) - np.log(wide))
            near = -((gaps / narrow) ** 2) / 2
        within.append(softmax(np.where(donors, near, -np.inf), axis=1))
    return np.einsum("ki,kil->il", softmax(shares, axis=0), within)[:, measured]


def fads(fit: jc.Fit, rows: pd.DataFrame, plugin: bool) -> None:
    """The pseudo-likelihood (2.3) of Cao (2024)."""
    linear, x, origin = _standardised(fit, rows)
    measured, donors = rows["age"].notna().to_numpy(), donor_weights(rows)
    srs = Cox.of(rows, x, rows["chosen"].to_numpy())
    time, event = srs.time, srs.event
    times, ties = np.unique(time[event], return_counts=True)

    def over_rows(slopes: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        own = slopes @ x.T
        plain = (event * own - baseline * np.exp(own))[..., measured]
        arm, age = slopes[..., :1] * x[~measured, 0], slopes[..., 1:] * x[measured, 1]
        risks = np.exp(arm)[..., None] * np.exp(age)[..., None, :]
        survival = np.exp(-baseline[..., ~measured, None] * risks)
        means = (donors * survival * np.where(event[~measured, None], risks, 1)).sum(axis=-1)
        return plain.sum(axis=-1) + np.log(means).sum(axis=-1)

    if not plugin:

        def joint(theta: np.ndarray) -> np.ndarray:
            baseline = np.exp(theta[..., 2:]) @ (times[:, None] <= time)
            return over_rows(theta[..., :2], baseline) + theta[..., 2:] @ ties

        return require_maximum(fit, joint, np.r_[linear.at, log_jumps_of(fit)])

    first = srs.maximum()
    held = srs.jumps(first) @ (time[srs.counted, None] <= time)

    def at_held_baseline(slopes: np.ndarray) -> np.ndarray:
        baseline = held * np.exp((first - slopes) @ origin)[..., None]
        return over_rows(slopes, baseline) - event.sum() * (slopes @ origin)

    return require_maximum(fit, at_held_baseline, linear.at)


def outcome_dependent(fit: jc.Fit, rows: pd.DataFrame) -> None:
    """The profile likelihood of Ding et al. (2014), in the slopes and the strata's log shares."""
    rows = rows.dropna(subset="age")
    linear, x, origin = _standardised(fit, rows)
    chosen, stratum = rows["chosen"].to_numpy() == 1, rows["stratum"].to_numpy()
    srs = Cox.of(rows, x, chosen)
    first = srs.maximum()
    time, times, jumps = srs.time, srs.time[srs.counted], srs.jumps(first)
    lost = time[chosen & ~srs.event]
    followed = np.ones(len(times))
    for end, count in zip(*np.unique(lost, return_counts=True), strict=True):
        followed[times > end] *= 1 - count / (count + np.sum(time[chosen] > end))
    strata, sizes = np.unique(stratum[~chosen], return_counts=True)
    masses = (stratum[srs.counted, None] == strata) * (jumps * followed)[:, None]

    def density(slopes: np.ndarray, at: np.ndarray) -> np.ndarray:
        risk = np.exp(slopes @ x.T + ((first - slopes) @ origin)[..., None])[..., None]
        return risk * np.exp(-risk * ((times <= at[..., None]) @ jumps))

    def row_masses(chances: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return 1 / (chosen.sum() + (chances / shares[..., None, :]) @ sizes)

    # Far from the data, zero makes one direction too sharp for differences. So a move along it
    # is measured by what it does at zero.
    shrunk = np.eye(2) - np.outer(origin, origin) / (1 + origin @ origin + np.hypot(*origin))

    def loglik(theta: np.ndarray) -> np.ndarray:
        slopes, log_shares = linear.at + theta[..., :2] @ shrunk, theta[..., 2:]
        own = np.log(density(slopes, time[:, None])[..., ~chosen, 0]).sum(axis=-1)
        mass = row_masses(density(slopes, times) @ masses, np.exp(log_shares))
        return srs.loglik(slopes) + own + np.log(mass).sum(axis=-1) - log_shares @ sizes

    chances, shares = density(linear.at, times) @ masses, np.ones(len(strata))
    for _ in range(10 * _MOST_STEPS):
        shares, before = row_masses(chances, shares) @ chances, shares
        if np.allclose(shares, before, rtol=1e-12, atol=0):
            return require_stationary(loglik, np.r_[0, 0, np.log(shares)], True, None)
    raise UndecidedError
