"""The stress cases and referees of Efron's ties, and of a step baseline's varying effects."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import jaxcure as jc
from bench.stress.referees import Predictors, log_jumps_of, require_maximum
from tests.support import efron
from tests.support.varying import Plain, period

Refereed = tuple[jc.Fit, Callable[[jc.Fit], None]]


def efron_ties(rows: pd.DataFrame) -> Refereed:
    model = jc.Transformation("Surv(entry, time, event) ~ arm + age", ties="efron")
    return model.fit(rows, weights="count", variance="sandwich"), partial(_efron, rows=rows)


def _efron(fit: jc.Fit, rows: pd.DataFrame) -> None:
    weights = rows["count"].to_numpy(float)
    predictors = Predictors(fit, rows, weights)
    constant = efron.full_less_partial(rows, weights)

    def loglik(theta: np.ndarray) -> np.ndarray:
        return efron.partial_loglik(predictors(theta)[0]["latency"], rows, weights) + constant

    require_maximum(fit, loglik, predictors.at)


def log_time(rows: pd.DataFrame) -> Refereed:
    fit = jc.Transformation("Surv(time, event) ~ arm + age", varying={"age": "log"}).fit(rows)
    return fit, partial(_varying, rows=rows, cut=None)


def periods(rows: pd.DataFrame) -> Refereed:
    cut = float(rows["time"][rows["event"] == 1].median()) if rows["event"].any() else 1.0
    model = jc.MixtureCure("Surv(time, event) ~ arm + age", "arm", varying={"age": [cut]})
    return model.fit(rows, starts=2), partial(_varying, rows=rows, cut=cut)


def _varying(fit: jc.Fit, rows: pd.DataFrame, cut: float | None) -> None:
    """Work in standardised columns, with log time centred at the events."""
    terms = rows[["arm", "age"]]
    spread = terms.std()
    table = fit.tidy()
    at = (table["estimate"] * table["term"].str[:3].map(spread).fillna(1)).to_numpy(copy=True)
    centre = np.log(rows["time"][rows["event"] == 1]).mean()
    if cut is None:
        at[-2] += at[-1] * centre
    else:
        at[0] += table["estimate"][1] * rows["arm"].mean()
    function = (lambda time: np.log(time) - centre) if cut is None else period(cut)
    rows = rows.assign(**((terms - terms.mean()) / spread))
    plain = Plain(rows, "none" if cut is None else "mixture", [("age", function)])
    require_maximum(fit, lambda x: plain.row_loglik(x).sum(axis=-1), np.r_[at, log_jumps_of(fit)])
