"""The result of `Fit.accuracy` and `Fit.cross_validate`."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxcure.data.messages import listing
from jaxcure.options import whole_number
from jaxcure.plots.axes import NOT_CONVERGED, flagged
from jaxcure.plots.diagnostics import plot_calibration
from jaxcure.results.accuracy_errors import ScoredSample
from jaxcure.results.accuracy_scores import Outcomes, brier, concordance
from jaxcure.results.incidence import Incidence
from jaxcure.results.prediction.averages import limits
from jaxcure.results.tables import Summarised, Summary, critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCORES = ("time", "concordance", "brier", "brier_null", "predicted", "observed")
_ERRORS = ("concordance_se", "brier_se", "brier_gain_se", "observed_se")


class Scored(NamedTuple):
    """Some subjects' outcomes, beside their predicted risks."""

    index: pd.Index
    outcomes: Outcomes
    sample: ScoredSample
    times: np.ndarray
    risks: np.ndarray  # by row and time
    fold: np.ndarray | None = None


class Accuracy(Summarised):
    """How well the predicted risks match the outcomes. Print it for a summary.

    `Fit.accuracy` and `Fit.cross_validate` make it, and supply the arguments.

    Args:
        title: The model's name.
        facts: The lines under the summary's title.
        scored: The outcomes and the risks, if there are any.
        alert: What to warn of.
        loglik: The log-likelihood of the rows left out.
        seed: The seed that was used.

    Attributes:
        loglik: After cross-validation, the sum of the left-out rows' log-likelihoods. It needs a
            smooth baseline or your own likelihood, and is otherwise NaN.
        seed: That of the folds, which was drawn at random if none was given.

    Example:
        >>> fit.accuracy(times=[730]).risks.columns.tolist()
        ['row', 'time', 'risk']
    """

    loglik: float
    seed: int | None

    def __init__(
        self,
        title: str,
        facts: Mapping[str, str],
        scored: Scored | None,
        alert: str = "",
        loglik: float = math.nan,
        seed: int | None = None,
    ) -> None:
        self._title = title
        self._facts = facts
        self._found = scored
        self._warning = alert
        self.loglik = loglik
        self.seed = seed

    @property
    def _scored(self) -> Scored:
        if self._found is None or np.isnan(self._found.risks).any():
            reason = self._warning if self._found else "These data or this model give only loglik."
            raise ValueError(f"There are no risks to judge. {reason}")
        return self._found

    @property
    def risks(self) -> pd.DataFrame:
        """Each `row`'s `risk` of the event by each `time`, and any `fold`."""
        index, _, _, times, risks, fold = self._scored
        table = pd.DataFrame({"row": index.to_flat_index().repeat(len(times))})
        table = table.assign(time=np.tile(times, len(index)), risk=risks.ravel())
        return table if fold is None else table.assign(fold=fold.repeat(len(times)))

    def tidy(self) -> pd.DataFrame:
        """Tabulate the scores, with their standard errors.

        The errors allow for the estimated censoring weights, and hold the predicted risks fixed.

        Returns:
            For each `time`: `concordance`; the `brier` score, and `brier_null`, that of one risk
            for everybody; and the mean `predicted` risk beside the `observed` one. Then the
            standard errors `concordance_se`, `brier_se`, `brier_gain_se`, which is that of
            `brier_null - brier`, and `observed_se`.

        Example:
            >>> scores = fit.accuracy(times=[365, 730]).tidy()
            >>> (scores["brier"] < scores["brier_null"]).tolist()
            [True, True]
        """
        if self._found is None:
            return pd.DataFrame(columns=[*_SCORES, *_ERRORS], dtype=float)
        _, outcomes, sample, times, risks, fold = self._found
        fold = np.zeros(len(risks), int) if fold is None else fold
        rows = []
        for time, risk in zip(times, risks.T, strict=True):
            score, share = brier(outcomes, risk, time)
            ranking = score if np.isnan(score.value) else concordance(outcomes, risk, time, fold)
            mean = np.average(risk, weights=outcomes.weights)
            null = share.value * (1 - share.value)
            gain = (1 - 2 * share.value) * share.influence - score.influence
            errors = map(sample.error, (ranking.influence, score.influence, gain, share.influence))
            rows.append((time, ranking.value, score.value, null, mean, share.value, *errors))
        return pd.DataFrame(rows, columns=[*_SCORES, *_ERRORS])

    def calibration(self, groups: int = 5, *, level: float = 0.95) -> pd.DataFrame:
        """Compare the predicted and observed risks, in groups of predicted risk.

        The observed risk is the group's own Kaplan-Meier or Aalen-Johansen estimate, and NaN if its
        follow-up ends too soon.

        Args:
            groups: How many groups. They are as equal in weight as ties allow.
            level: The confidence level.

        Returns:
            For each `time` and `group`: its `rows`, the mean `predicted` risk, and the `observed`
            risk with `std_error`, `conf_low` and `conf_high`.

        Raises:
            ValueError: There are no risks, as when some fold had no fit.

        Example:
            >>> fit.accuracy(times=[730]).calibration(3)["group"].tolist()
            [1, 2, 3]
        """
        groups = whole_number("groups", groups, least=1)
        z = critical_value(level)
        _, outcomes, sample, times, risks, _ = self._scored
        rows = []
        for time, risk in zip(times, risks.T, strict=True):
            codes = _risk_groups(risk, outcomes.weights, groups)
            for group in range(codes.max() + 1):
                members = codes == group
                inside = Outcomes(*(x[members] for x in outcomes))
                curve = Incidence.of(*inside)
                place = np.searchsorted(curve.times, time, side="right")
                share = np.r_[0, curve.values][place]
                mean = np.average(risk[members], weights=inside.weights)
                observed = (np.nan, np.nan)
                if not curve.ends_before(time):
                    influence = np.zeros(len(risk))
                    _, observed_share = brier(inside, risk[members], time)
                    influence[members] = observed_share.influence
                    observed = (share, sample.error(influence))
                rows.append((time, group + 1, len(inside.time), mean, *observed))
        columns = ["time", "group", "rows", "predicted", "observed", "std_error"]
        table = pd.DataFrame(rows, columns=columns)
        low, high = limits(table["observed"].to_numpy(), table["std_error"].to_numpy(), 1.0, z)
        return table.assign(conf_low=low, conf_high=high)

    def plot(
        self, time: float | None = None, *, groups: int = 5, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the observed against the predicted risks of `calibration`, at one time.

        Args:
            time: One of the scored times. The default is the last.
            groups: As for `calibration`.
            ax: The matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Raises:
            ValueError: The time was not scored, or there are no risks.

        Example:
            >>> fit.accuracy(times=[730]).plot().get_xlabel()
            'Predicted risk by 730'
        """
        table = self.calibration(groups)
        times = self._scored.times
        time = times[-1] if time is None else time
        if time not in times:
            raise ValueError(f"time must be one of {listing(times)}; got {time!r}.")
        label = f"Predicted risk by {time:g}" + ", out of fold" * (self.seed is not None)
        title = f"Calibration at time {time:g}" + ", cross-validated" * (self.seed is not None)
        title = flagged(title, not self._title.endswith(NOT_CONVERGED))
        return plot_calibration(table[table["time"] == time], title, label, ax)

    def _alert(self) -> str:
        return self._warning

    def _summary(self) -> Summary:
        facts = dict(self._facts)
        if self._found is not None:
            facts["Standard errors"] = f"{self._found.sample}, given the predicted risks"
        if not math.isnan(self.loglik):
            facts["Log-likelihood"] = f"{self.loglik:.3f}, of the rows left out"
        note = (
            "Concordance is 0.5 by chance, and 1 at best. A Brier score below brier_null beats one "
            "risk for everybody, and brier_gain_se is the standard error of that difference. "
            "Censoring is taken to be independent of the covariates."
        )
        title = f"{self._title}: {'accuracy' if self.seed is None else 'cross-validation'}"
        table = None if self._found is None else self.tidy()
        return Summary(title, self._warning, facts, table, [note] * (table is not None))


def _risk_groups(risk: np.ndarray, weights: np.ndarray, groups: int) -> np.ndarray:
    """Number each row's group of predicted risk, from 0. Tied risks stay together."""
    distinct, position = np.unique(np.round(risk, 13), return_inverse=True)
    if len(distinct) <= groups:
        return position
    shares = np.bincount(position, weights) / weights.sum()
    middles = np.cumsum(shares) - shares / 2
    return np.unique((middles * groups).astype(int), return_inverse=True)[1][position]
