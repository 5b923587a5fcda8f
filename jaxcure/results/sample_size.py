"""The sample size that simulation found, with its Monte Carlo interval and the power curve."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxcure.plots.power import plot_power
from jaxcure.results.tables import Summarised, Summary, critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A share of failed trials that moves the size by about its Monte Carlo error.
_NOTABLE_FAILURES = 0.002


class PowerAt(NamedTuple):
    """The simulated trials of one size."""

    n: int
    replicates: int
    significant: int
    failed: int
    events: float  # their mean number in a trial

    @property
    def power(self) -> float:
        """The share that were significant."""
        return self.significant / self.replicates

    def probit(self) -> tuple[float, float]:
        """Give the power's normal quantile, and the variance of that."""
        power = (self.significant + 0.5) / (self.replicates + 1)
        z = float(ndtri(power))
        return z, power * (1 - power) / self.replicates * 2 * math.pi * math.exp(z**2)


def interpolated_size(below: PowerAt, above: PowerAt, power: float) -> tuple[float, float, float]:
    """Find where the probit of the power, as a line in root n, reaches a target.

    The 95% limits hold every size at which that line is within Monte Carlo error of the target
    (Fieller 1954). They are zero and infinity if the line may be level.
    """
    first, first_variance = below.probit()
    second, second_variance = above.probit()
    gap = first - ndtri(power)
    rise = second - first
    squared = critical_value(0.95) ** 2
    leading = rise**2 - squared * (first_variance + second_variance)
    middle = 2 * (gap * rise + squared * first_variance)

    def size(share: float) -> float:
        return max(below.n**0.5 + share * (above.n**0.5 - below.n**0.5), 0.0) ** 2

    if leading <= 0:
        return size(-gap / rise), 0.0, math.inf
    low, high = sorted(np.roots([leading, middle, gap**2 - squared * first_variance]).real)
    return size(-gap / rise), size(low), size(high)


class SampleSize(Summarised):
    """The number of subjects that gives a test its power, as `sample_size` returns it.

    Print it for a summary.

    Args:
        curve: The trials at every size that was simulated.
        bracket: Those at the two sizes between which the answer lies.
        power: The power that was asked for.
        level: One minus the significance level.
        seed: The seed that was used.
        facts: The scenario and the procedure, in words.

    Attributes:
        n: The number of subjects in all, rounded up.
        interval: Its 95% Monte Carlo interval.
        events: The expected number of events among them.
        power: The power that was asked for.
        seed: The seed, which was drawn at random if none was given.

    Example:
        >>> trial = jc.scenarios.get("two-arm-trial", cure=0.3, odds_ratio=2, hazard_ratio=0.7)
        >>> found = jc.sample_size(trial, jc.LogRank("arm"), power=0.8, seed=1, mc_error=0.01)
        >>> found.interval[0] <= found.n <= found.interval[1]
        True
    """

    n: int
    interval: tuple[float, float]
    events: float
    power: float
    seed: int

    def __init__(
        self,
        curve: Sequence[PowerAt],
        bracket: tuple[PowerAt, PowerAt],
        power: float,
        level: float,
        seed: int,
        facts: Mapping[str, str],
    ) -> None:
        self._curve = curve
        self._bracket = bracket
        self._level = level
        self._facts = facts
        size, low, high = interpolated_size(*bracket, power)
        self.n = math.ceil(size)
        self.interval = math.floor(low), math.ceil(high) if high < math.inf else high
        sizes = [x.n for x in bracket]
        self.events = self.n * float(np.interp(size, sizes, [x.events / x.n for x in bracket]))
        self.power = power
        self.seed = seed

    def tidy(self) -> pd.DataFrame:
        """Tabulate the power curve, at the sizes that were simulated.

        Returns:
            `n`, the mean number of `events`, `power`, its Monte Carlo standard error `power_mcse`,
            the number of `replicates`, and in how many of those the procedure `failed`.

        Example:
            >>> trial = jc.scenarios.get("two-arm-trial", cure=0.3, odds_ratio=2, hazard_ratio=0.7)
            >>> found = jc.sample_size(trial, jc.LogRank("arm"), power=0.8, seed=1, mc_error=0.01)
            >>> found.tidy().columns.tolist()
            ['n', 'events', 'power', 'power_mcse', 'replicates', 'failed']
        """
        table = pd.DataFrame(self._curve)
        power = table["significant"] / table["replicates"]
        table = table.assign(
            power=power, power_mcse=np.sqrt(power * (1 - power) / table["replicates"])
        )
        return table[["n", "events", "power", "power_mcse", "replicates", "failed"]]

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the power against the number of subjects, and mark the size found.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Example:
            >>> trial = jc.scenarios.get("two-arm-trial", cure=0.3, odds_ratio=2, hazard_ratio=0.7)
            >>> found = jc.sample_size(trial, jc.LogRank("arm"), power=0.8, seed=1, mc_error=0.01)
            >>> found.plot().get_ylabel()
            'Power'
        """
        return plot_power(self.tidy(), self.n, self.power, ax)

    def _alert(self) -> str:
        failed = sum(x.failed for x in self._bracket)
        trials = sum(x.replicates for x in self._bracket)
        if failed <= _NOTABLE_FAILURES * trials:
            return ""
        return (
            f"The procedure failed in {failed:,} of the {trials:,} trials that fix the size. They "
            "count as not significant, which makes the size larger."
        )

    def _summary(self) -> Summary:
        low, high = self.interval
        facts = {
            **self._facts,
            "Target": f"power {self.power:g}, at the significance level {1 - self._level:.3g}",
            "Subjects": f"{self.n:,} (95% Monte Carlo interval {low:,} to {high:,})",
            "Events": "" if math.isnan(self.events) else f"{self.events:,.1f} expected",
            "Seed": str(self.seed),
        }
        facts = {name: fact for name, fact in facts.items() if fact}
        return Summary("Sample size by simulation", self._alert(), facts, self.tidy(), [])
