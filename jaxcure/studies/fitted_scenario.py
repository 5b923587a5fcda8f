"""Simulate new data sets from a fit, inside compiled code."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxcure.data.algebra import outermost_tilde
from jaxcure.data.expressions.functions import STATEFUL
from jaxcure.data.table import plain, select
from jaxcure.data.traced import as_codes
from jaxcure.errors import DataError
from jaxcure.fit.base import contents_of
from jaxcure.fit.fit import Fit, state_of
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.settings import own_settings
from jaxcure.results.coefficients import formula_terms
from jaxcure.results.nonparametric import kaplan_meier

_HALVINGS = 44
_LEARNS = re.compile(rf"\b({'|'.join(map(re.escape, STATEFUL))})\(")


class FittedPopulation:
    """A fit as a source of data: its rows' covariates, its curves, and its censoring.

    Attributes:
        levels: The labels of each column of text, which `generate` gives as codes.
        model: The fit's model and options, on the simulated `time` and `event`.
    """

    def __init__(self, fit: Fit) -> None:
        state = _checked_state(fit)
        call = contents_of(fit).call
        cohort = state.cohort
        layout = call.layout()
        self._curves = curves = state.curves()
        self._survival = state.support.routine("survival_function")(curves)
        table = plain(select(cohort.rows, [*layout.columns(cohort.rows.columns), *layout.strata]))
        if clash := {"time", "event"} & set(table):
            raise DataError(
                f"The simulated outcome is named {clash.pop()!r}. Rename that covariate."
            )
        table = table.astype(dict.fromkeys(table.select_dtypes(object), "category"))
        self.levels = {
            k: tuple(x.cat.categories) for k, x in table.select_dtypes("category").items()
        }
        self._columns = as_codes(table)
        rows = curves.rows(None, "survival")
        self._subjects = tuple(rows.predictors), rows.stratum
        self._shares = np.cumsum(cohort.weights) / cohort.weights.sum()
        self.follow_up = cohort.follow_up
        time = np.minimum(cohort.arrays.time, self.follow_up)
        times, uncensored = kaplan_meier(time, ~cohort.arrays.event, cohort.weights)
        falls = np.diff(uncensored, prepend=1.0) < 0
        self._censoring = 1 - uncensored[falls], np.r_[times[falls], self.follow_up]

        model: Any = call.described()
        terms = model.formula[outermost_tilde(model.formula) :]
        options = {k: x for k, x in call.options.items() if k in ("solver", "penalty", "max_steps")}
        self.model = replace(model, formula=f"Surv(time, event) {terms}"), options
        self._truth = _lasting_estimates(fit, isinstance(getattr(model, "baseline", None), str))

    def truth(self, follow_up: float) -> dict[str, dict[str, float]]:
        """Check the follow-up, and give those estimates that mean the same in any data set."""
        if not 0 < follow_up <= self.follow_up:
            raise ValueError(
                f"follow_up must be above 0, and at most the data's {self.follow_up!r}, since they "
                f"say nothing of later times; got {follow_up!r}."
            )
        return self._truth

    def generate(self, key: PRNGKeyArray, n: int, follow_up: Array) -> dict[str, Array]:
        """Draw subjects with replacement, and give each a new time and a new censoring time."""
        pick, onset, leaving = jax.random.uniform(key, (3, n))
        row = jnp.minimum(jnp.searchsorted(self._shares, pick), len(self._shares) - 1)
        columns, subjects = jax.tree.map(
            lambda x: jnp.asarray(x)[row], (self._columns, self._subjects)
        )
        # The curve stays a step function: a whole cohort may be censored on one day.
        censored, days = self._censoring
        step = jnp.searchsorted(np.r_[censored, np.inf], leaving, side="right")
        censoring = jnp.minimum(jnp.asarray(days)[step], follow_up)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            failed = self._survival(*subjects, middle) < onset
            return jnp.where(failed, ends[0], middle), jnp.where(failed, middle, ends[1])

        time = jax.lax.fori_loop(0, _HALVINGS, halve, (jnp.zeros(n), censoring))[1]
        # What a zero tail drops just after the last event happens at that event.
        last = jnp.asarray(self._curves.last_events)[subjects[1]]
        event = time < censoring
        time = jnp.where(event & jnp.isclose(time, last, rtol=1e-9, atol=0), last, time)
        return {"time": time, "event": event.astype(int), **{k: columns[k] for k in self._columns}}

    def survival(self, at: Mapping[str, Any], times: np.ndarray) -> np.ndarray:
        """Give the true survival of a subject, or NaN if its covariates are not all given."""
        only_cure = bool(np.isinf(times).all()) and "cure" in self._curves.state.support
        try:
            rows = self._curves.rows(pd.DataFrame([at]), "cure" if only_cure else "survival")
        except DataError:
            return np.full(len(times), math.nan)
        subject = jax.tree.map(
            lambda x: x.repeat(len(times)), (tuple(rows.predictors), rows.stratum)
        )
        with own_settings():
            return np.asarray(_evaluate(self._survival, *subject, times))


@compiled
def _evaluate(survival: Any, *arguments: Any) -> Array:
    return survival(*arguments)


def _checked_state(fit: Fit) -> Any:
    if not isinstance(fit, Fit) or not fit.converged:
        raise ValueError("A scenario needs a Fit that converged.")
    state = state_of(fit)
    state.support.require("survival_function")
    arrays = state.cohort.arrays
    if state.design or any(x is not None for x in (arrays.entry, arrays.right, arrays.background)):
        raise ValueError(
            "A fit does not say how entry times, visits, other deaths or a second phase arise, so "
            "a scenario from one needs the response Surv(time, event), and no background or design."
        )
    if arrays.cluster is not None:
        raise ValueError("A fit does not say how a cluster's rows depend on one another.")
    return state


def _lasting_estimates(fit: Fit, named_baseline: bool) -> dict[str, dict[str, float]]:
    """Leave out the estimates whose meaning rests on knots or means that each data set has anew."""
    state = state_of(fit)
    table = fit.tidy()
    terms = formula_terms(state.spec, state.cohort)
    learns = np.array([bool(_LEARNS.search(term)) for term in terms])
    levels = (table["term"] == "Intercept") | (table["part"] == "baseline")
    moves = learns | (levels & learns.any()) | (table["part"] == "baseline") & (not named_baseline)
    kept = table[~moves & (table["part"] != "varying")].groupby("part", sort=False)
    return {part: dict(zip(x["term"], x["estimate"], strict=True)) for part, x in kept}
