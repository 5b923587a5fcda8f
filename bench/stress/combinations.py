"""Stress cases that combine features, each with its fit and its referee."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcure as jc
from bench.stress import referees, two_phase
from bench.stress.differences import require_stationary
from bench.stress.referees import Predictors, log_jumps_of, require_maximum

Refereed = tuple[jc.Fit, Callable[[jc.Fit], None]]


def smooth_paths(rows: pd.DataFrame) -> Refereed:
    """A Weibull mixture with proportional odds, and two rows in turn for each subject."""
    rows = rows[:16].assign(id=rows.index[:16])
    half = rows["time"] / 2
    first = rows.assign(entry=0.0, time=half, event=0, age=rows["proxy"])
    rows = pd.concat([first, rows.assign(entry=half)]).sort_index(kind="stable", ignore_index=True)
    formula = "Surv(entry, time, event) ~ age"
    model = jc.MixtureCure(formula, "arm", transform="po", baseline="weibull", tail="none")
    return model.fit(rows, id="id"), partial(_smooth_paths, rows=rows)


def _smooth_paths(fit: jc.Fit, rows: pd.DataFrame) -> None:
    log_time, event = np.log(rows["time"].to_numpy()), rows["event"].to_numpy()[1::2] == 1
    linear = Predictors(fit, rows, np.ones(len(rows)))
    own = linear.table["estimate"].to_numpy()[len(linear.at) :].copy()
    own[0] -= linear.centres["latency"] / np.exp(own[1])

    def loglik(theta: np.ndarray) -> np.ndarray:
        predictors, parameters = linear(theta)
        family = referees.FAMILIES["weibull"]
        baseline, rate = family(log_time, *np.moveaxis(parameters, -1, 0)[..., None])
        risk, incidence = np.exp(predictors["latency"]), predictors["incidence"][..., 1::2]
        early, late = baseline[..., ::2], baseline[..., 1::2]
        survival = 1 / (1 + risk[..., ::2] * early + risk[..., 1::2] * (late - early))
        failed = expit(incidence) * survival**2 * (risk * rate)[..., 1::2]
        alive = expit(-incidence) + expit(incidence) * survival
        return np.log(np.where(event, failed, alive)).sum(axis=-1)

    require_maximum(fit, loglik, np.r_[linear.at, own])


def case_cohort_ridge(rows: pd.DataFrame) -> Refereed:
    measured = rows.eval("chosen == 1 or event == 1")
    design = jc.CaseCohort("chosen", {"age": "proxy"}, q1=0.6, q2=1.0, estimator="ipw")
    rows = rows.assign(age=rows["age"].where(measured))
    model = jc.Transformation("Surv(time, event) ~ arm + age")
    return model.fit(rows, design=design, penalty="ridge"), partial(_ridge, rows=rows[measured])


def _ridge(fit: jc.Fit, rows: pd.DataFrame) -> None:
    weights = np.where(rows["event"], 1, 1 / 0.6)
    linear = Predictors(fit, rows, weights)
    x = linear.columns["latency"]
    cox, variances = two_phase.Cox.of(rows, x, weights), weights @ x**2 / weights.sum()
    require_stationary(lambda b: cox.loglik(b) - b**2 @ variances / 2, linear.at, True, None)


def fads_mixture(rows: pd.DataFrame) -> Refereed:
    """The expensive `age` is in both parts."""
    stratum = rows["event"] * (1 + (rows["time"] > rows["time"][rows["event"] == 1].median()))
    measured = (rows["chosen"] == 1) | ((stratum > 0) & (rows.index % 2 == 0))
    rows = rows.assign(age=rows["age"].where(measured), stratum=stratum)
    design = jc.FADS("chosen", {"age": "proxy"}, "stratum")
    fit = jc.MixtureCure("Surv(time, event) ~ age").fit(rows, design=design)
    return fit, partial(_fads_mixture, rows=rows)


def _fads_mixture(fit: jc.Fit, rows: pd.DataFrame) -> None:
    measured = rows["age"].notna().to_numpy()
    linear = Predictors(fit, rows[measured], np.ones(measured.sum()))
    donors = np.eye(len(rows))[:, measured]
    donors[~measured] = two_phase.donor_weights(rows)
    time, event = rows["time"].to_numpy(), rows["event"].to_numpy() == 1
    times, ties = np.unique(time[event], return_counts=True)
    # The solver centres the latency over all the rows, with the mean in the blanks: the same mean.

    def loglik(theta: np.ndarray) -> np.ndarray:
        predictors, logs = linear(theta)
        incidence, risk = predictors["incidence"][..., None, :], np.exp(predictors["latency"])
        baseline = np.exp(logs) @ (times[:, None] <= time)
        uncured = expit(incidence) * np.exp(-baseline[..., None] * risk[..., None, :])
        alive = expit(-incidence) + uncured * (time <= times[-1])[:, None]
        chances = np.where(event[:, None], uncured * risk[..., None, :], alive)
        return np.log((donors * chances).sum(axis=-1)).sum(axis=-1) + logs @ ties

    require_maximum(fit, loglik, np.r_[linear.at, log_jumps_of(fit)])


def aft_strata(rows: pd.DataFrame) -> Refereed:
    fit = jc.AFTCure("Surv(time, event) ~ age + strata(arm)", "1").fit(rows)
    return fit, partial(referees.ranks, rows=rows, gehan=False, stratum=rows["arm"].to_numpy())
