"""Find by simulation the number of subjects that gives a test some power."""

import math
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from jaxcure.engine import runner
from jaxcure.engine.checkpoint import choose_seed
from jaxcure.engine.devices import placing_on
from jaxcure.engine.executor import Placement
from jaxcure.kernels.loop import Status
from jaxcure.options import confidence_level, whole_number
from jaxcure.results.sample_size import PowerAt, SampleSize, interpolated_size
from jaxcure.results.tables import warn_if_fits_failed
from jaxcure.studies.cells import pilot_table
from jaxcure.studies.plan import procedure_job
from jaxcure.studies.procedures.base import Procedure, as_procedure
from jaxcure.studies.scenario import Scenario, require_scenario

if TYPE_CHECKING:
    from distributed import Client

# Every size compiles afresh. So sizes come from one ladder, whose programs a later search reuses.
_RUNG = 1.05
_FIRST_SIZE = 200
_LEAST_SIZE = 10
_LONGEST_STRIDE = 8.0
_NEAR = 1.25
_BRACKET = 1.1
_SEARCH_REPLICATES = 1000
_MOST_ROUNDS = 12
# The fewest trials at each of the two sizes that are expected to go each way.
_FEWEST_OUTCOMES = 50
_MOST_POWER = 0.9999
_MOST_GROWTH = 16


def sample_size(
    scenario: Scenario,
    procedure: Any,
    *,
    power: float = 0.9,
    level: float = 0.95,
    seed: int | None = None,
    mc_error: float = 0.002,
    max_n: int = 100_000,
    device: str | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> SampleSize:
    """Find the number of subjects with which a test has some power, by simulation.

    A rough search finds the region. Many trials are then simulated a tenth below and above it, and
    the power is interpolated on the probit scale against the root of n, where it is nearly a line.

    Args:
        scenario: A `Scenario`, such as `scenarios.get("two-arm-trial", ...)`.
        procedure: A test such as `LogRank("arm")`, or a function that gives a `p_value`. A trial in
            which it fails counts as not significant.
        power: The share of trials that are to be significant.
        level: One minus the significance level. The tests are two-sided.
        seed: By default it is drawn at random.
        mc_error: The Monte Carlo standard error of the power at the size found.
        max_n: The most subjects to try.
        device: As for `study`.
        client: As for `study`.
        progress: Whether to show progress bars. By default a terminal or notebook gets them.

    Returns:
        The size with its Monte Carlo interval, the expected events and the power curve.

    Raises:
        ValueError: An option is invalid, the procedure gives no p-value, or no size from 10 to
            `max_n` has that power.

    Warns:
        ConvergenceWarning: The procedure failed in some of the trials that fix the size.

    Example:
        >>> trial = jc.scenarios.get("two-arm-trial", cure=0.3, odds_ratio=2, hazard_ratio=0.7)
        >>> found = jc.sample_size(trial, jc.LogRank("arm"), power=0.8, seed=1, mc_error=0.01)
        >>> 150 < found.n < 250
        True
    """
    require_scenario(scenario)
    level = confidence_level(level)
    if level <= 0.5:
        raise ValueError(f"level is one minus the significance level, such as 0.95; got {level!r}.")
    if not (isinstance(power, Real) and 1 - level < power < 1):
        raise ValueError(f"power must lie between {1 - level:g} and 1, such as 0.9; got {power!r}.")
    if power > _MOST_POWER:
        raise ValueError(f"Simulation cannot resolve a power above {_MOST_POWER}; got {power!r}.")
    if not (isinstance(mc_error, Real) and 1e-5 <= mc_error <= 0.05):
        raise ValueError(f"mc_error must be from 0.00001 to 0.05; got {mc_error!r}.")
    seed = choose_seed(seed, None)
    placement = Placement(device, client=client)
    search = _Search(scenario, as_procedure(procedure), seed, level, placement, progress)
    max_n = whole_number("max_n", max_n, least=2 * _LEAST_SIZE)

    guess = float(min(_FIRST_SIZE, max_n))
    for _ in range(_MOST_ROUNDS):
        here = search.at(min(_on_ladder(guess), max_n), _SEARCH_REPLICATES)
        guess = _extrapolated(here, power, level)
        if 1 / _NEAR < guess / here.n < _NEAR:
            break
        _require_within_reach(here, guess, power, max_n)
    # Two sizes share the error, and a little is added since the answer may not be midway.
    replicates = math.ceil(0.65 * power * (1 - power) / mc_error**2)
    # Too few exceptions would leave the probits unknown, however small the power's own error.
    replicates = max(replicates, math.ceil(_FEWEST_OUTCOMES / min(power, 1 - power)))
    most_replicates = _MOST_GROWTH * replicates
    tried = set()
    for _ in range(_MOST_ROUNDS):
        low = min(_on_ladder(guess / _BRACKET), max_n - 2)
        high = min(max(_on_ladder(guess * _BRACKET), low + 2), max_n)
        if (low, high) in tried:  # chance hid the rise, and the same trials would hide it again
            replicates = min(2 * replicates, most_replicates)
        tried.add((low, high))
        below, above = (search.at(n, replicates) for n in (low, high))
        if below.probit()[0] <= ndtri(power) < above.probit()[0]:
            break
        nearest = above if above.probit()[0] <= ndtri(power) else below
        guess = _extrapolated(nearest, power, level)
        _require_within_reach(nearest, guess, power, max_n)
    else:
        raise ValueError(
            f"The power does not rise steadily through {power:g} near n = {guess:,.0f}. Look at a "
            "study of several sizes, or ask for a smaller mc_error."
        )
    size = interpolated_size(below, above, power)[0]
    for n in (size / 2, min(1.5 * size, max_n)):  # for the curve
        search.at(_on_ladder(n), _SEARCH_REPLICATES)
    facts = {
        "Scenario": repr(scenario),
        "Procedure": getattr(procedure, "__name__", repr(procedure)),
    }
    curve = [search.found[n] for n in sorted(search.found)]
    return warn_if_fits_failed(SampleSize(curve, (below, above), power, level, seed, facts))


class _Search:
    """The trials simulated so far, by their size."""

    def __init__(
        self,
        scenario: Scenario,
        procedure: Procedure,
        seed: int,
        level: float,
        placement: Placement,
        progress: bool | None,
    ) -> None:
        self._scenario = scenario
        self._procedure = procedure
        self._seed = seed
        self._level = level
        self._placement = placement
        self._progress = progress
        self.found: dict[int, PowerAt] = {}

    def at(self, n: int, replicates: int) -> PowerAt:
        """Give the power at one size, from at least so many trials."""
        if n in self.found and self.found[n].replicates >= replicates:
            return self.found[n]
        placement = self._placement
        with placing_on(placement.device if placement.client is None else None):
            setting = self._scenario._setting(n, self._seed)
            job, prepared = procedure_job(self._procedure, setting, pilot_table(setting.source))
        if "p_value" not in prepared.outputs.names:
            raise ValueError("A sample size needs a procedure that gives a p_value.")
        [reports] = runner.run([job], replicates, placement, progress=self._progress)
        worked = reports["status"] == Status.CONVERGED
        significant = int(np.sum(worked & (reports["p_value"] < 1 - self._level)))
        events = n * (1 - float(reports["censored"].mean()))
        self.found[n] = PowerAt(n, replicates, significant, int(np.sum(~worked)), events)
        return self.found[n]


def _on_ladder(n: float) -> int:
    """Round a size to the nearest rung, which is even so that two arms can be equal."""
    rung = _RUNG ** round(math.log(max(n, _LEAST_SIZE), _RUNG))
    return 2 * round(rung / 2)


def _extrapolated(here: PowerAt, power: float, level: float) -> float:
    """Guess the size from the power at another, as if the statistic grew as root n."""
    critical = ndtri((1 + level) / 2)
    reached = max(critical + ndtri((here.significant + 0.5) / (here.replicates + 1)), 1e-3)
    factor = ((critical + ndtri(power)) / reached) ** 2
    return here.n * float(np.clip(factor, 1 / _LONGEST_STRIDE, _LONGEST_STRIDE))


def _require_within_reach(here: PowerAt, guess: float, power: float, max_n: int) -> None:
    if here.n >= max_n and guess > here.n:
        raise ValueError(
            f"With {here.n:,} subjects the power is only {here.power:.3f}, and not {power:g}. "
            "Check that the scenario has an effect, or raise max_n."
            + f" The procedure failed in {here.failed:,} trials."
            * bool(here.failed)
        )
    if here.n <= _LEAST_SIZE and guess < here.n:
        raise ValueError(f"With only {here.n} subjects the power is already {here.power:.3f}.")
