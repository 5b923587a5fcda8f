"""Fine and Gray's (1999) design with late entry, and their estimator with n-by-n arrays."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcure as jc

SLOPES = {"arm": 0.5, "age": -0.4}
SHARE = 0.4  # of the cause, where the covariates are zero
_DRAWN = 4  # for each row that is kept


def baseline(time):
    return -np.log1p(SHARE * np.expm1(-time))


def first_entrants(columns, n):
    """Keep the first `n` subjects who were still free of any event when they were to enter."""
    kept = jnp.flatnonzero(columns["entry"] < columns["time"], size=n)
    return {name: x[kept] for name, x in columns.items()}


def two_causes(key, n, late=0.0, late_if_treated=0.0, follow_up=4.0):
    """The share `late` are to enter between times 0 and 1.5, and more of them if treated."""
    keys = jax.random.split(key, 8)
    shape = (_DRAWN * n,)
    arm = jax.random.bernoulli(keys[0], 0.5, shape).astype(float)
    age = jax.random.normal(keys[1], shape)
    risk = jnp.exp(SLOPES["arm"] * arm + SLOPES["age"] * age)
    level = -jnp.expm1(jnp.log(jax.random.uniform(keys[2], shape)) / risk) / SHARE
    first = level < 1
    other = jax.random.exponential(keys[3], shape) * jnp.exp(0.5 * arm - 0.5 * age)
    onset = jnp.where(first, -jnp.log1p(-jnp.where(first, level, 0.0)), other)
    is_late = jax.random.uniform(keys[4], shape) < late + late_if_treated * arm
    entry = 1.5 * jax.random.uniform(keys[5], shape) * is_late
    leaves = entry + follow_up * jax.random.uniform(keys[6], shape)
    columns = {
        "entry": entry,
        "time": jnp.minimum(onset, leaves),
        "cause": jnp.where(onset <= leaves, 2 - first, 0),
        "arm": arm,
        "age": age,
        "site": jax.random.randint(keys[7], shape, 0, 3),
    }
    return first_entrants(columns, n)


SCENARIO = jc.Scenario(
    two_causes,
    truth={"incidence": SLOPES, "baseline": {time: baseline(time) for time in (0.5, 2.0)}},
    model=jc.FineGray("Surv(time, cause) ~ arm + age"),
)


class DenseFineGray:
    """The weighted risk sets as a matrix, with a row for each of the cause's events.

    Complex weights give derivatives. Without entry, their imaginary part reaches the censoring
    curve through the Nelson-Aalen estimate, which is the term psi of Fine and Gray's variance.
    """

    def __init__(self, rows, design, late=False, strata=None):
        self.time = rows["time"].to_numpy(float)
        self.cause = rows["cause"].to_numpy()
        self.entry = rows["entry"].to_numpy(float) if late else None
        self.x = np.asarray(design, float)
        self.stratum = np.zeros(len(rows)) if strata is None else rows[strata].to_numpy()
        self.events = np.flatnonzero(self.cause == 1)

    def _observed(self, weights, inside):
        """The chance of being observed at each row's time, as the rows `inside` estimate it."""
        time = self.time
        weights = weights * inside
        left = np.unique(time[inside & (self.cause == 0)])[:, None]
        leaving = ((time == left) & (self.cause == 0)) @ weights
        if self.entry is None:
            hazard = leaving / ((time >= left) @ weights)
            chance = np.prod(1 - (left < time) * hazard.real[:, None], axis=0)
            return chance * np.exp(-(hazard - hazard.real) @ (left <= time))
        # Geskus (2011): failures come first at a tie, then censoring, and then entry.
        staying = ((self.entry < left) & (time > left)) @ weights
        chance = np.prod(np.where(left < time, (staying / (staying + leaving))[:, None], 1), axis=0)
        came = np.unique(self.entry[inside])[1:, None]
        earlier = ((self.entry < came) & (time > came)) @ weights
        share = earlier / (earlier + (self.entry == came) @ weights)
        return chance * np.prod(np.where(came >= time, share[:, None], 1), axis=0)

    def risk_sets(self, weights):
        chance = np.zeros_like(weights)
        for code in np.unique(self.stratum):
            inside = self.stratum == code
            chance[inside] = self._observed(weights, inside)[inside]
        when = self.time[self.events, None]
        at_risk = (self.time >= when) & (True if self.entry is None else self.entry < when)
        carried = (self.cause > 1) & (self.time < when)
        same = self.stratum == self.stratum[self.events, None]
        relative = chance[self.events, None] / np.where(self.cause > 1, chance, 1)
        return weights * same * np.where(carried, relative, at_risk)

    def expand(self, beta, weights, risk_sets):
        """The score, the information, and each event's jump."""
        risks = risk_sets * np.exp(self.x @ beta)
        own = weights[self.events]
        jumps = own / risks.sum(axis=1)
        means = risks @ self.x / risks.sum(axis=1, keepdims=True)
        information = self.x.T * (jumps @ risks) @ self.x - means.T * own @ means
        return own @ (self.x[self.events] - means), information, jumps

    def solve(self, weights, start=None, steps=8):
        beta = np.zeros(self.x.shape[1]) if start is None else start
        risk_sets = self.risk_sets(weights)
        for _ in range(steps):
            score, information, _ = self.expand(beta, weights, risk_sets)
            beta = beta + np.linalg.solve(information, score)
        return beta, self.expand(beta, weights, risk_sets)[2]

    def log_hazards(self, beta, jumps, x, times, stratum=0):
        reached = self.time[self.events] <= np.asarray(times)[:, None]
        return np.log((reached & (self.stratum[self.events] == stratum)) @ jumps) + x @ beta

    def influences(self, weights, function):
        """A function of the coefficients and jumps, and its derivative in each weight."""
        beta, jumps = self.solve(weights)
        moved = (self.solve(weights + 1e-30j * x, beta, 1) for x in np.eye(len(weights)))
        return function(beta, jumps), np.array([function(*x).imag * 1e30 for x in moved])
