"""Is a reported solution one? Each likelihood is written out in NumPy, and differenced.

A referee takes the reported coefficients, and the baseline that the solver reached. It raises
`NotASolutionError` unless its own Newton step from there is short, and leads to a maximum.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.optimize import nnls
from scipy.special import expit, gammainc, gammaincc, gammaln, ndtr

import jaxcure as jc
from bench.stress.differences import (
    LONGEST_STEP,
    Function,
    NotASolutionError,
    UndecidedError,
    require_root,
    require_stationary,
)
from tests.support.competing import ChangWang, kernel
from tests.support.ranks import Pairs

Transform = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # `G` and its slope

# In standard deviations of a covariate.
_WIDEST_CIRCLE = 1e-2
LINKS = {"logit": expit, "probit": ndtr, "exp": np.exp}


def logarithmic(r: float) -> Transform:
    return lambda x: (np.log1p(r * x) / r if r else x, 1 / (1 + r * x))


def box_cox(rho: float) -> Transform:
    return lambda x: (np.expm1(rho * np.log1p(x)) / rho, (1 + x) ** (rho - 1))


PH, PO = logarithmic(0), logarithmic(1)


def require_maximum(
    fit: jc.Fit, loglik: Function, at: np.ndarray, maximum: bool = True, reported: int | None = None
) -> None:
    if not np.isfinite(value := loglik(at)):
        raise UndecidedError
    if np.isfinite(fit.loglik) and not np.isclose(value, fit.loglik, rtol=1e-7, atol=1e-6):
        raise NotASolutionError(f"a log-likelihood of {value}, not {fit.loglik}")
    require_stationary(loglik, at, maximum, reported)


class Predictors:
    """Each part's linear predictor, in standardised columns. Only incidence has an intercept."""

    def __init__(self, fit: jc.Fit, rows: pd.DataFrame, weights: np.ndarray) -> None:
        self.table, self.columns, self.centres, pieces = fit.tidy(), {}, {}, []
        dummies = {f"C(site)[T.{level}]": rows["site"] == level for level in "bc"}
        rows = rows.assign(**dummies)
        for part, block in self.table.query("part != 'baseline'").groupby("part", sort=False):
            known = block.set_index("term")["estimate"]
            known = known[known.index.isin(["Intercept", *rows])]
            if known.empty:
                continue
            slopes = known.drop("Intercept", errors="ignore")
            x = rows[slopes.index].to_numpy(float)
            mean, spread = weights @ x / weights.sum(), x.std(axis=0)
            self.columns[part], self.centres[part] = (x - mean) / spread, mean @ slopes
            if "Intercept" in known:
                self.columns[part] = np.c_[np.ones(len(x)), self.columns[part]]
                pieces.append([known["Intercept"] + self.centres[part]])
            pieces.append(slopes * spread)
        self.at = np.concatenate(pieces)

    def __call__(self, theta: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The predictors, and the rest of the parameters."""
        found = {}
        for part, columns in self.columns.items():
            own, theta = np.split(theta, [columns.shape[1]], axis=-1)
            found[part] = own @ columns.T
        return found, theta


def _solver_baseline(fit: jc.Fit) -> np.ndarray:
    record = fit._state
    return np.asarray(record.solution.inference.vector[len(record.sample.reach) :])


def log_jumps_of(fit: jc.Fit) -> np.ndarray:
    return np.log(_solver_baseline(fit)[fit._state.solution.events > 0])


def _curves(
    predictors: dict[str, np.ndarray], baseline: np.ndarray, G: Transform, link: str, cured: object
) -> tuple[np.ndarray, np.ndarray]:
    """Survival, and its fall for a unit of the baseline."""
    mean = LINKS[link](predictors["incidence"]) if "incidence" in predictors else 1.0
    risk = np.exp(predictors["latency"]) if "latency" in predictors else mean
    hazard, slope = G(risk * baseline)
    survival = np.exp(-hazard)
    if len(predictors) == 1:
        return survival, survival * slope * risk
    rest = LINKS[link](-predictors["incidence"])
    return rest + np.where(cured, 0.0, mean * survival), mean * survival * slope * risk


def _weights(rows: pd.DataFrame, weights: Sequence[float] | None) -> np.ndarray:
    return np.ones(len(rows)) if weights is None else np.asarray(weights, float)


def _firth(linear: Predictors, predictors: dict[str, np.ndarray], rows: pd.DataFrame) -> np.ndarray:
    """Half the log-determinants of the logistic and Cox informations, for each event.

    The reported penalty is that of orthonormal columns, so their own moments are taken off.
    """
    time, event = rows["time"].to_numpy(), rows["event"].to_numpy() == 1
    z, x = linear.columns["incidence"], linear.columns["latency"]
    variances = expit(predictors["incidence"]) * expit(-predictors["incidence"])
    risks = (time >= time[event, None]) * np.exp(predictors["latency"])[..., None, :]
    shares = risks / risks.sum(axis=-1, keepdims=True)
    means = shares @ x
    cox = (x.T * shares.sum(axis=-2)[..., None, :]) @ x - np.swapaxes(means, -1, -2) @ means
    return sum(
        np.log(np.linalg.det(information / event.sum()) / np.linalg.det(c.T @ c / len(c))) / 2
        for c, information in ((z, (z.T * variances[..., None, :]) @ z), (x, cox))
    )


def step_baseline(
    fit: jc.Fit,
    rows: pd.DataFrame,
    G: Transform = PH,
    link: str = "logit",
    zero_tail: bool = True,
    entry: bool = False,
    weights: Sequence[float] | None = None,
    firth: bool = False,
) -> None:
    w, time, event = _weights(rows, weights), rows["time"].to_numpy(), rows["event"].to_numpy() == 1
    times, linear, log_jumps = np.unique(time[event]), Predictors(fit, rows, w), log_jumps_of(fit)
    promotion, end = "latency" not in linear.columns, times[-1] if zero_tail else np.inf

    def loglik(theta: np.ndarray) -> np.ndarray:
        predictors, logs = linear(theta)
        jumps = np.exp(logs)
        if promotion:
            jumps = np.concatenate([np.ones((*jumps.shape[:-1], 1)), jumps], axis=-1)
            jumps /= jumps.sum(axis=-1, keepdims=True)

        def at(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return _curves(predictors, jumps @ (times[:, None] <= t), G, link, t > end)

        survival, fall = at(time)
        chance = np.where(event, fall * (jumps @ (times[:, None] == time)), survival)
        total = np.log(chance / at(rows["entry"].to_numpy())[0] if entry else chance) @ w
        return total + _firth(linear, predictors, rows) if firth else total

    free = log_jumps[1:] - log_jumps[0] if promotion else log_jumps
    require_maximum(fit, loglik, np.r_[linear.at, free])


def covariate_paths(fit: jc.Fit, rows: pd.DataFrame) -> None:
    """Proportional odds, with two rows in turn for each subject."""
    entry, time, event = (rows[name].to_numpy() for name in ("entry", "time", "event"))
    times, linear = np.unique(time[event == 1]), Predictors(fit, rows, np.ones(len(rows)))

    def loglik(theta: np.ndarray) -> np.ndarray:
        predictors, logs = linear(theta)
        risk, jumps = np.exp(predictors["latency"]), np.exp(logs)
        gathered = risk * (jumps @ ((entry < times[:, None]) & (times[:, None] <= time)))
        survival = 1 / (1 + gathered[..., ::2] + gathered[..., 1::2])
        own = (risk * (jumps @ (times[:, None] == time)))[..., 1::2]
        return np.log(survival * np.where(event[1::2], own * survival, 1.0)).sum(axis=-1)

    require_maximum(fit, loglik, np.r_[linear.at, log_jumps_of(fit)])


def copula(fit: jc.Fit, rows: pd.DataFrame, joint: Callable[..., tuple[np.ndarray, ...]]) -> None:
    """`joint` gives the copula of two cumulative hazards, and its fall in each."""
    time, cause = rows["time"].to_numpy(), rows["cause"].to_numpy()
    times = [np.unique(time[cause == k]) for k in (1, 2)]
    linear, open_ended = Predictors(fit, rows, np.ones(len(rows))), time <= times[0][-1]

    def loglik(theta: np.ndarray) -> np.ndarray:
        predictors, logs = linear(theta)
        jumps = np.split(np.exp(logs), [len(times[0])], axis=-1)
        risks = [np.exp(predictors[part]) for part in ("latency", "competing")]
        sums, own = (
            [r * (j @ marks(t[:, None], time)) for r, j, t in zip(risks, jumps, times, strict=True)]
            for marks in (np.less_equal, np.equal)
        )
        both, first, second = (
            expit(predictors["incidence"]) * x * open_ended for x in joint(*sums)
        )
        cured = expit(-predictors["incidence"]) * np.exp(-sums[1])
        chances = [both + cured, first * own[0], (second + cured) * own[1]]
        return np.log(np.choose(cause, chances)).sum(axis=-1)

    require_maximum(fit, loglik, np.r_[linear.at, log_jumps_of(fit)])


def clayton(theta: float) -> Callable[..., tuple[np.ndarray, ...]]:
    def joint(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, ...]:
        top = np.maximum(a, b)
        shares = np.exp(theta * (a - top)), np.exp(theta * (b - top))
        total = shares[0] + shares[1] - np.exp(-theta * top)
        both = np.exp(-top) * total ** (-1 / theta)
        return both, both * shares[0] / total, both * shares[1] / total

    return joint


def frank(theta: float) -> Callable[..., tuple[np.ndarray, ...]]:
    def joint(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, ...]:
        u, v = np.exp(-a), np.exp(-b)
        x, y, whole = (np.expm1(-theta * margin) for margin in (u, v, 1.0))
        falls = (u * (x + 1) * y / (whole + x * y), v * (y + 1) * x / (whole + x * y))
        return -np.log1p(x * y / whole) / theta, *falls

    return joint


def _weibull(log_time: np.ndarray, scale: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, ...]:
    hazard = np.exp(np.exp(shape) * (log_time - scale))
    return hazard, hazard * np.exp(shape - log_time)


def _log_logistic_share(log_time: np.ndarray, scale: np.ndarray, shape: np.ndarray) -> tuple:
    z = np.exp(shape) * (log_time - scale)
    return expit(z), expit(z) * expit(-z) * np.exp(shape - log_time)


def _gengamma(log_time: np.ndarray, mu: np.ndarray, sigma: np.ndarray, q: np.ndarray) -> tuple:
    k = q**-2.0
    log_u = np.log(k) + q * (log_time - mu) / np.exp(sigma)
    survival = np.where(q > 0, gammaincc(k, np.exp(log_u)), gammainc(k, np.exp(log_u)))
    density = np.abs(q) * np.exp(k * log_u - np.exp(log_u) - gammaln(k) - sigma - log_time)
    return -np.log(survival), density / survival


FAMILIES = {"weibull": _weibull, "loglogistic": _log_logistic_share, "gengamma": _gengamma}


def family(fit: jc.Fit, rows: pd.DataFrame, name: str, link: str, maximum: bool = True) -> None:
    """Only a Weibull baseline may have latency terms, whose centre its scale absorbs."""
    log_time, event = np.log(rows["time"].to_numpy()), rows["event"].to_numpy() == 1
    linear = Predictors(fit, rows, np.ones(len(rows)))
    own = linear.table["estimate"].to_numpy()[len(linear.at) :].copy()
    own[0] -= linear.centres.get("latency", 0.0) / np.exp(own[1])

    def loglik(theta: np.ndarray) -> np.ndarray:
        predictors, parameters = linear(theta)
        baseline, rate = FAMILIES[name](log_time, *np.moveaxis(parameters, -1, 0)[..., None])
        if link != "exp":
            predictors.setdefault("latency", np.zeros(()))
        survival, fall = _curves(predictors, baseline, PH, link, False)
        return np.log(np.where(event, fall * rate, survival)).sum(axis=-1)

    require_maximum(fit, loglik, np.r_[linear.at, own], maximum)


def spline(fit: jc.Fit, rows: pd.DataFrame, degree: int) -> None:
    """A mixture on intervals. A coefficient at its bound of zero must not want to rise."""
    left, right = rows["left"].to_numpy(), rows["right"].to_numpy()
    edges = np.unique(fit._state.sample.mesh.edges[0])
    knots = np.r_[[0] * degree, edges, [edges[-1]] * degree]
    areas = (knots[degree + 1 :] - knots[: -degree - 1]) / (degree + 1)
    basis = BSpline(knots, np.diag(1 / areas), degree)
    rises = [basis.antiderivative()(np.minimum(t, edges[-1])).T for t in (left, right)]
    rates = basis(np.minimum(left, edges[-1])).T
    linear, masses = Predictors(fit, rows, np.ones(len(rows))), _solver_baseline(fit)[: len(areas)]
    cured, free = left > right[right < np.inf].max(), np.eye(len(masses))[masses > 0]

    def loglik(theta: np.ndarray, extra: np.ndarray | float = 0.0) -> np.ndarray:
        predictors, logs = linear(theta)
        own = np.exp(logs) @ free + extra
        survival, fall = _curves(predictors, own @ rises[0], PH, "logit", cured)
        before, after = (np.exp(predictors["latency"]) * (own @ rise) for rise in rises)
        within = -expit(predictors["incidence"]) * np.exp(-before) * np.expm1(before - after)
        chance = np.where(left == right, fall * (own @ rates), within)
        return np.log(np.where(right < np.inf, chance, survival)).sum(axis=-1)

    at = np.r_[linear.at, np.log(masses[masses > 0])]
    require_maximum(fit, loglik, at, reported=len(linear.at))
    for unit in np.eye(len(masses))[masses == 0]:
        if loglik(at, 1e-4 * masses[masses > 0].min() * unit) > loglik(at) + 1e-8:
            raise NotASolutionError("a spline coefficient held at zero")


class _PlainChangWang(ChangWang):
    xp = np

    def chance_and_slope(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return expit(predictor), expit(predictor) * expit(-predictor)


def at_horizon(fit: jc.Fit, rows: pd.DataFrame, model: jc.CumulativeIncidence) -> None:
    ones = np.ones(len(rows))
    linear, given = Predictors(fit, rows, ones), (model.horizon, model.method, "logit")
    near = kernel(rows, ["arm"], dict(model.bandwidth) if "impute" in model.method else {})
    paper = _PlainChangWang(rows, linear.columns["incidence"], *given, kernel(rows), near)
    lost = (paper.cause == 0) & (paper.time < model.horizon)
    informed = (near > 1e-80) * (paper.time > paper.time[:, None]) @ ~lost
    if "impute" in model.method and not informed[lost].all():
        raise UndecidedError  # the paper has 0 / 0, where jaxcure warns and borrows
    medians = 2 * paper.medians(ones)

    def equations(at: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(paper.equations, -1, at, ones, medians)

    require_root(equations, linear.at, size=len(rows))


def ranks(fit: jc.Fit, rows: pd.DataFrame, gehan: bool, stratum: object = 0) -> None:
    """The rank equation is a step function: zero must lie among its values around the estimate."""
    linear = Predictors(fit, rows, np.ones(len(rows)))
    z, x = linear.columns["incidence"], linear.columns["latency"]
    incidence, latency = np.split(linear.at, [z.shape[1]])
    given = np.log(rows["time"].to_numpy()), rows["event"].to_numpy(), x, z
    # Tied times put the root at exactly zero, where the referee's own ties are exact.
    latency, values = np.where(np.abs(latency) < 1e-5, 0.0, latency), []
    try:
        if np.abs(Pairs(*given, latency, None, stratum).incidence - incidence).max() > LONGEST_STEP:
            raise NotASolutionError("another incidence")
        for move in _moves(len(latency)):
            values.append(Pairs(*given, latency + move, None, stratum).terms(gehan).sum(axis=0))
            hull = np.vstack([np.transpose(values), np.ones(len(values))])
            if nnls(hull, np.r_[np.zeros(len(latency)), 1.0])[1] < 1e-6:
                return
    except (AssertionError, np.linalg.LinAlgError) as error:  # its plain EM did not converge
        raise UndecidedError from error
    raise NotASolutionError("no change of sign")


def _moves(terms: int) -> np.ndarray:
    """With two terms the steps meet in wedges, which may be thin, and a search may circle."""
    if terms == 1:
        return LONGEST_STEP * np.c_[[1.0, -1.0]]
    angles = np.arange(200) * np.pi * (3 - np.sqrt(5))
    around = np.c_[np.cos(angles), np.sin(angles)]
    return np.r_[LONGEST_STEP * around, _WIDEST_CIRCLE * around]
