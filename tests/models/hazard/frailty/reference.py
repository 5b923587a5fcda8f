"""Shared frailty written plainly in NumPy, with a fixed grid of log frailties for every group."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, gammaln, logsumexp


def hazards(x):
    """A transformation and its slope."""
    return x, np.ones_like(x)


def odds(x):
    return np.log1p(x), 1 / (1 + x)


def grid(distribution, variance, nodes=241):
    """Log frailties, and the logarithms of their probabilities."""
    if variance == 0:
        return np.zeros(1), np.zeros(1)
    unit = min(np.sqrt(variance), 1.0)
    steps = np.linspace(-np.arcsinh(40 * max(variance, 1)), np.arcsinh(30), nodes)
    u = unit * np.sinh(steps)
    shape = 1 / variance
    density = stats.norm.logpdf(u, scale=np.sqrt(variance))
    if distribution == "gamma":
        density = shape * (np.log(shape) + u - np.exp(u)) - gammaln(shape)
    return u, density + np.log(unit * np.cosh(steps) * (steps[1] - steps[0]))


def chances(uncured, risk, baseline, u, G):
    """Given each log frailty: survival jointly with being uncured, and its fall per unit of `L`."""
    risk = np.multiply.outer(risk, np.exp(u))
    hazard, slope = G(risk * np.asarray(baseline)[..., None])
    survival = np.asarray(uncured)[..., None] * np.exp(-hazard)
    return survival, survival * slope * risk


def joint(group, likelihoods, log_prior):
    """The log probability of each group's data together with each log frailty."""
    members = np.unique(group)[:, None] == np.asarray(group)
    return members @ np.log(np.maximum(likelihoods, 1e-300)) + log_prior


class Steps:
    """A step baseline. Parameters: incidence, latency, the variance and the log jumps."""

    def __init__(self, rows, incidence, latency, distribution, G=hazards, nodes=241):
        self.rows, self.distribution, self.G, self.nodes = rows, distribution, G, nodes
        self.incidence, self.latency = incidence, latency
        self.time, self.event = rows["time"].to_numpy(), rows["event"].to_numpy() == 1
        self.times = np.unique(self.time[self.event])
        self.own = self.designs(rows)

    def designs(self, rows):
        z = None if self.incidence is None else np.c_[np.ones(len(rows)), rows[self.incidence]]
        return z, rows[self.latency].to_numpy(float)

    def point_of(self, fit):
        """The reported estimates, and the solver's jumps at covariates of zero."""
        estimates, solution = fit.tidy()["estimate"].to_numpy(), fit._state.solution
        jumps = solution.inference.vector[len(estimates) :][solution.events > 0]
        centre = self.own[1].mean(axis=0)
        return np.r_[estimates, np.log(jumps) - centre @ estimates[-1 - len(centre) : -1]]

    def unpack(self, point, designs):
        z, x = designs
        width = 0 if z is None else z.shape[1]
        a, b, [variance], log_jumps = np.split(point, np.cumsum([width, x.shape[1], 1]))
        uncured = np.ones(len(x)) if z is None else expit(z @ a)
        return uncured, np.exp(x @ b), variance, np.exp(log_jumps)

    def joint(self, point):
        uncured, risk, variance, jumps = self.unpack(point, self.own)
        u, log_prior = grid(self.distribution, variance, self.nodes)
        baseline = (self.time[:, None] >= self.times) @ jumps
        survival, fall = chances(uncured, risk, baseline, u, self.G)
        if self.incidence is not None:
            survival = (1 - uncured)[:, None] + survival * (self.time <= self.times[-1])[:, None]
        density = fall * ((self.time[:, None] == self.times) @ jumps)[:, None]
        likelihoods = np.where(self.event[:, None], density, survival)
        return u, joint(self.rows["site"], likelihoods, log_prior)

    def by_group(self, point):
        return logsumexp(self.joint(point)[1], axis=1)

    def survival(self, point, new, time, frailty=None):
        uncured, risk, variance, jumps = self.unpack(point, self.designs(new))
        u, log_prior = grid(self.distribution, variance, self.nodes)
        if frailty is not None:
            u, log_prior = np.log([frailty]), np.zeros(1)
        alive = chances(uncured, risk, jumps @ (self.times <= time), u, self.G)[0]
        return 1 - uncured + alive @ np.exp(log_prior)


def jacobian(function, point, step=1e-4):
    moves = step * np.eye(len(point))
    return np.array([(function(point + x) - function(point - x)) / (2 * step) for x in moves]).T


def grouped(seed, sizes, variance, distribution="gamma", cure=True):
    """Groups of these sizes. `time` is rounded up, and the truth lies from `left` to `right`."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(sizes)), sizes)
    n = len(site)
    frailty = np.exp(np.sqrt(variance) * rng.normal(size=len(sizes)))
    if distribution == "gamma" and variance:
        frailty = rng.gamma(1 / variance, variance, len(sizes))
    arm, age = rng.integers(0, 2, n), rng.normal(size=n)
    onset = rng.exponential(size=n) / (frailty[site] * np.exp(0.5 * arm - 0.3 * age))
    onset = np.where(rng.random(n) < (expit(1.2 - 0.6 * arm) if cure else 1), onset, np.inf)
    censoring = rng.uniform(0.5, 8, n)
    event = (onset <= censoring) & (onset <= 4)
    exact = np.where(event, onset, censoring)
    time = np.ceil(exact * 3) / 3
    vague = event & (rng.random(n) < 0.5)
    rows = {"time": time, "event": event * 1, "arm": arm, "age": age, "site": site}
    right = np.where(vague, time, np.where(event, exact, np.inf))
    return pd.DataFrame(rows).assign(left=np.where(vague, 0.5 * exact, exact), right=right)
