"""The fits along a path of penalty strengths, and the choice among them."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcure.analysis.penalty_paths import FittedPath, stability_table
from jaxcure.engine.checkpoint import choose_seed
from jaxcure.engine.executor import Placement
from jaxcure.errors import ConvergenceWarning
from jaxcure.fit.fit import Fit
from jaxcure.options import one_of, whole_number
from jaxcure.plots.paths import plot_coefficient_paths, plot_scores
from jaxcure.results.tables import Summarised, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_SCORES = "No strength has a score, since the fit failed without some fold."
_IMPOSSIBLE = (
    "the fit without some fold gives a left-out row no likelihood, as when a spline has no hazard "
    "at its event. Use fewer knots, or another baseline."
)


class PenaltyPath(Summarised):
    """A model's fits at falling strengths of a penalty, as `model.path` returns them.

    Print it for a summary.

    Args:
        path: The fits and their scores.
        labels: The part and term of each estimate.
        folds: The fold of each fitted row.
        refit: Gives the whole fit at a strength, from some starting coefficients.
        about: The summary's title and facts.
        seed: The seed of the folds.
        device: As the user chose it.

    Attributes:
        folds: The fold of each fitted row, from 1, with the index of those rows.
        seed: The seed of the folds, which was drawn at random if none was given.

    Example:
        >>> model = jc.Transformation("Surv(time, event) ~ age + mismatch_score")
        >>> path = model.path(heart, folds=5, seed=1)
        >>> path.best.converged
        True
    """

    folds: pd.Series
    seed: int

    def __init__(
        self,
        path: FittedPath,
        labels: pd.DataFrame,
        folds: pd.Series,
        refit: Callable[[float, Any], Fit],
        about: tuple[str, Mapping[str, str]],
        seed: int,
        device: str | None,
    ) -> None:
        self._path = path
        self._labels = labels
        self._refit = refit
        self._about = about
        self._device = device
        self.folds = folds
        self.seed = seed
        self._penalised = np.flatnonzero(np.isfinite(path.problem.spec.penalty.strengths))  # type: ignore[union-attr]

    @cached_property
    def _choices(self) -> dict[str, int]:
        """The positions of the best strength and the one-standard-error one, if any has a score."""
        scores, errors = self._path.mean_scores()
        if not np.isfinite(self._path.loglik + scores).any():
            return {}
        scores = np.where(np.isnan(self._path.loglik + scores), np.inf, scores)
        best = int(scores.argmin())
        return {"best": best, "one_se": int(np.argmax(scores <= scores[best] + errors[best]))}

    def _position(self, strength: float | str) -> int:
        """Find a named choice on the path, or the weakest strength that is at least a number."""
        if isinstance(strength, Real) and 0 < float(strength) < np.inf:
            return max(int(np.sum(self._path.strengths >= float(strength))) - 1, 0)
        if not isinstance(strength, str) or strength not in ("best", "one_se"):
            raise ValueError(f"strength must be 'best', 'one_se' or above 0; got {strength!r}.")
        if not self._choices:
            reason = self._alert() if len(self._path.scores) else "The path has no folds."
            raise ValueError(f"{reason} Give a strength from tidy().")
        return self._choices[strength]

    @cached_property
    def best(self) -> Fit:
        """The fit at the strength with the best cross-validated score."""
        return self.fit("best")

    @cached_property
    def one_se(self) -> Fit:
        """The fit at the greatest strength whose score is within a standard error of the best."""
        return self.fit("one_se")

    def fit(self, strength: float | str) -> Fit:
        """Give the whole fit at one strength, which starts from the path's nearest above it.

        Args:
            strength: `"best"`, `"one_se"` or a number.

        Returns:
            The fit, as from `model.fit` with that penalty.

        Raises:
            ValueError: A choice is named, and no strength has a score.

        Example:
            >>> model = jc.Transformation("Surv(time, event) ~ age + mismatch_score")
            >>> path = model.path(heart, folds=0)
            >>> path.fit(0.1).status
            'converged'
        """
        position = self._position(strength)
        number = self._path.strengths[position] if isinstance(strength, str) else strength
        reached = np.flatnonzero(np.isfinite(self._path.loglik[: position + 1]))
        start: dict[str, dict[str, float]] = {}
        for _, part, term, estimate in self._selected(reached[-1:]).itertuples(index=False):
            start.setdefault(part, {})[term] = estimate
        return self._refit(float(number), start or None)

    def tidy(self) -> pd.DataFrame:
        """Tabulate the fits, from the greatest strength to the least.

        Returns:
            `strength`; `selected`, the number of penalised columns that are not zero; `loglik`,
            without the penalty; `score` and its `std_error`; `status`; and the flags `best` and
            `one_se`. The score is -2 times the cross-validated log-likelihood per subject, so lower
            is better. It is NaN if the fit failed without some fold, and infinite if such a fit
            gives a left-out row no likelihood. After a failure the weaker strengths are
            `"not reached"`.

        Example:
            >>> model = jc.Transformation("Surv(time, event) ~ age + mismatch_score")
            >>> path = model.path(heart, folds=0)
            >>> path.tidy()["selected"].iloc[[0, -1]].tolist()
            [0, 2]
        """
        path = self._path
        scores, errors = path.mean_scores()
        selected = np.count_nonzero(path.estimates[:, self._penalised], axis=1)
        positions = np.arange(len(scores))
        return pd.DataFrame(
            {
                "strength": path.strengths,
                "selected": pd.Series(selected, dtype="Int64").mask(np.isnan(path.loglik)),
                "loglik": path.loglik,
                "score": scores,
                "std_error": errors,
                "status": path.status,
                **{name: positions == self._choices.get(name) for name in ("best", "one_se")},
            }
        )

    def coefficients(self) -> pd.DataFrame:
        """List the estimates at every strength, leaving out those that are zero.

        Returns:
            `strength`, `part`, `term` and `estimate`, which is good to about four digits.

        Example:
            >>> model = jc.Transformation("Surv(time, event) ~ age + mismatch_score")
            >>> path = model.path(heart, folds=0)
            >>> path.coefficients()["term"].unique().tolist()
            ['age', 'mismatch_score']
        """
        return self._nonzero(np.arange(len(self._path.strengths)), np.arange(len(self._labels)))

    def _selected(self, positions: np.ndarray) -> pd.DataFrame:
        return self._nonzero(positions, self._penalised)

    def _nonzero(self, positions: np.ndarray, terms: np.ndarray) -> pd.DataFrame:
        estimates = self._path.estimates[np.ix_(positions, terms)]
        row, column = np.nonzero(np.nan_to_num(estimates))
        table = self._labels.iloc[terms[column], :2].reset_index(drop=True)
        table.insert(0, "strength", self._path.strengths[positions[row]])
        return table.assign(estimate=estimates[row, column])

    def stability(
        self,
        replicates: int = 200,
        *,
        strength: float | str = "best",
        seed: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Find how often each term is selected in random halves of the subjects.

        This is the stability selection of Meinshausen and Bühlmann (2010).

        Args:
            replicates: How many halves. A cluster, a subject or a weighted row stays whole.
            strength: Each half's path goes down to this one: `"best"`, `"one_se"` or a number.
            seed: By default that of the folds.
            progress: Whether to show a progress bar. By default a terminal or notebook gets one.

        Returns:
            A row for each penalised column, the most stable first: `part`, `term`; `frequency`, its
            greatest share of the halves at any strength; and `false_selections`, the authors' bound
            on the expected number of false terms among those at least that frequent. The bound is
            NaN up to a frequency of one half, and assumes that the false terms are exchangeable.

        Raises:
            ValueError: An option is not valid.

        Warns:
            ConvergenceWarning: Some halves' paths failed. From there on they select nothing.

        Example:
            >>> model = jc.Transformation("Surv(time, event) ~ age + mismatch_score")
            >>> path = model.path(heart, folds=0)
            >>> path.stability(20, strength=0.1, seed=1).columns.tolist()
            ['part', 'term', 'frequency', 'false_selections']
        """
        replicates = whole_number("replicates", replicates, least=1)
        path = self._path
        count = self._position(strength) + 1
        if not isinstance(strength, str):  # which need not be one of the path's
            count = min(int(np.sum(path.strengths > strength)) + 1, len(path.strengths))
            strengths = path.strengths.copy()
            strengths[count - 1] = strength
            path = path._replace(strengths=strengths)
        seed = self.seed if seed is None else choose_seed(seed, None)
        labels = self._labels[["part", "term"]]
        placement = Placement(self._device)
        table, failed = stability_table(path, labels, count, replicates, seed, placement, progress)
        if failed:
            warnings.warn(
                f"In {failed:,} of {replicates:,} halves the fit failed before the last strength. "
                "They count as selecting nothing from there on. Give a greater strength.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return table

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the score or the coefficients against the strength, and mark the two choices.

        Args:
            kind: `"score"`, the default if there are folds; or `"coefficients"`, which are drawn
                per standard deviation of their columns.
            ax: The matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Raises:
            ValueError: The kind is unknown, or the path has no scores.

        Example:
            >>> model = jc.Transformation("Surv(time, event) ~ age + mismatch_score")
            >>> path = model.path(heart, folds=0)
            >>> path.plot().get_xlabel()
            'Strength of the penalty'
        """
        kinds = ["score"] * bool(self._choices) + ["coefficients"]
        if one_of("kind", kinds[0] if kind is None else kind, kinds) == "score":
            return plot_scores(self.tidy(), ax)
        path = self._path
        ever = self._penalised[np.nan_to_num(path.estimates[:, self._penalised]).any(axis=0)]
        columns = [column for part in path.problem.sample.candidates or () for column in part]
        spreads = [np.cov(columns[k], aweights=path.problem.weights, ddof=0) ** 0.5 for k in ever]
        standardised = path.estimates[:, ever] * spreads
        return plot_coefficient_paths(self.tidy(), self._labels.iloc[ever], standardised, ax)

    def _alert(self) -> str:
        path = self._path
        scores = path.mean_scores()[0]
        if infinite := int(np.isinf(scores).sum()):
            return f"The score is infinite at {infinite} of {len(scores)} strengths: {_IMPOSSIBLE}"
        if not self._choices:
            if len(path.scores) or np.isnan(path.loglik[0]):
                return _NO_SCORES if len(path.scores) else "The fit failed at the first strength."
            return ""
        best = self._choices["best"]
        if path.status[best] != "converged":
            return f"At the best strength the fit's status is {path.status[best]!r}. See `best`."
        if path.separated[best]:
            return (
                "Without some fold an unpenalised term runs to infinity, which distorts the scores "
                "and the choices. Penalise it, merge its rare levels, or remove it."
            )
        if np.isnan(path.loglik + scores)[best + 1 : best + 2].any():
            return "The score was still improving when a fit failed, so `best` may not be the best."
        return ""

    def _summary(self) -> Summary:
        title, facts = self._about
        table = self.tidy()
        notes = []
        if lost := int(np.isnan(self._path.loglik).sum()):
            notes.append(f"The fit failed, or was not reached, at the {lost} weakest strengths.")
        table = table.drop(columns=["best", "one_se"]).astype({"selected": object})
        if not self._choices:
            table = table.drop(columns=["score", "std_error"]).dropna()
        else:
            notes.append("The score is -2 times the cross-validated log-likelihood per subject.")
            if self._choices["best"] == len(table) - 1:
                notes.append("The best strength is the weakest tried, and a weaker may be better.")
            table = table.iloc[list(self._choices.values())]
            table.insert(0, "choice", list(self._choices))
        table = table.astype({"selected": int})
        return Summary(f"{title}: penalty path", self._alert(), facts, table, notes)
