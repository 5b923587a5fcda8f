"""A step baseline with varying effects in plain NumPy, with a cell for each row and event time.

Parameters lie along the last axis, and may be complex: the coefficients, and then the log jumps.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd


def gradient(function, at):
    """Differentiate by complex steps, with the parameters along the first axis of the result."""
    return function(at + 1e-30j * np.eye(len(at))).imag / 1e-30


def information(function, at):
    steps = 1e-5 * np.eye(len(at))
    return np.array([gradient(function, at - x) - gradient(function, at + x) for x in steps]) / 2e-5


def maximum(function, at):
    for _ in range(100):
        values, vectors = np.linalg.eigh(information(function, at))
        step = vectors @ (gradient(function, at) @ vectors / np.abs(values))
        at = at + step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-10:
            return at
    raise AssertionError("The plain maximiser did not converge.")


@dataclass
class Plain:
    """The terms are `arm` and `age`, and a mixture's incidence has `arm`.

    A promotion-time model holds each stratum's first log jump at zero, since only shares count.
    """

    rows: pd.DataFrame
    kind: str  # "none", "mixture" or "promotion"
    varying: list  # of a column and a function of time, for each varying coefficient
    odds: bool = False
    stratum: str | None = None
    entry: bool = False
    subject: str | None = None
    jumps: pd.DataFrame = field(init=False)

    def __post_init__(self):
        events = self.rows.assign(stratum=self._strata(self.rows)).query("event == 1")
        self.jumps = events[["stratum", "time"]].drop_duplicates().sort_values(["stratum", "time"])
        self.size = {"none": 2, "mixture": 4, "promotion": 3}[self.kind] + len(self.varying)
        self.free = self.jumps["stratum"].duplicated().to_numpy() | (self.kind != "promotion")

    def _strata(self, rows):
        return np.zeros(len(rows)) if self.stratum is None else rows[self.stratum].to_numpy()

    def start(self):
        level = 0.0 if self.kind == "promotion" else -np.log(len(self.jumps))
        return np.r_[np.zeros(self.size), np.full(self.free.sum(), level)]

    def hazards(self, theta, rows):
        """Each row's share uncured, and its jump inside `G` at each event time."""
        arm, age = rows["arm"].to_numpy(float), rows["age"].to_numpy(float)
        own = [theta[..., k, None] for k in range(self.size)]
        uncured = 1.0
        if self.kind == "mixture":
            uncured = 1 / (1 + np.exp(-own.pop(0) - own.pop(0) * arm))
        risk = own.pop(0) if self.kind == "promotion" else 0.0
        risk = np.exp(risk + own.pop(0) * arm + own.pop(0) * age)
        exponent = (theta[..., self.size :] @ np.eye(len(self.free))[self.free])[..., None, :]
        for effect, (name, function) in zip(own, self.varying, strict=True):
            cells = np.outer(rows[name], function(self.jumps["time"].to_numpy()))
            exponent = exponent + effect[..., None] * cells
        jumps = np.exp(exponent) * (self._strata(rows)[:, None] == self.jumps["stratum"].to_numpy())
        if self.kind == "promotion":
            jumps = jumps / jumps.sum(axis=-1, keepdims=True)
        return uncured, risk[..., None] * jumps

    def _until(self, jumps, time):
        return np.sum(jumps * (self.jumps["time"].to_numpy() <= np.asarray(time)[:, None]), axis=-1)

    def _survival(self, uncured, hazard, rows, time):
        latent = 1 / (1 + hazard) if self.odds else np.exp(-hazard)
        if self.kind != "mixture":
            return latent
        last = self.jumps.groupby("stratum")["time"].max()[self._strata(rows)].to_numpy()
        return 1 - uncured + uncured * latent * (np.asarray(time) <= last)

    def survival(self, theta, rows, time):
        uncured, jumps = self.hazards(theta, rows)
        time = np.broadcast_to(time, len(rows))
        return self._survival(uncured, self._until(jumps, time), rows, time)

    def ends(self, theta):
        """Each row's survival at its start and at its stop, and its density there."""
        rows = self.rows
        uncured, jumps = self.hazards(theta, rows)
        entry = rows["entry"] if self.entry else np.full(len(rows), -1.0)
        start, stop = self._until(jumps, entry), self._until(jumps, rows["time"])
        if self.subject is not None:  # whose rows follow one another from time zero
            ids, time = rows[self.subject].to_numpy(), rows["time"].to_numpy()
            earlier = (stop - start) @ ((ids[:, None] == ids) & (time[:, None] < time))
            start, stop = earlier, earlier + stop - start
        own = np.sum(jumps * (self.jumps["time"].to_numpy() == rows[["time"]].to_numpy()), axis=-1)
        density = uncured * own * ((1 + stop) ** -2 if self.odds else np.exp(-stop))
        at_start = self._survival(uncured, start, rows, entry)
        return at_start, self._survival(uncured, stop, rows, rows["time"]), density

    def row_loglik(self, theta):
        start, stop, density = self.ends(theta)
        return np.log(np.where(self.rows["event"] == 1, density, stop) / start)


def period(start, end=np.inf):
    return lambda time: 1.0 * ((time > start) & (time <= end))
