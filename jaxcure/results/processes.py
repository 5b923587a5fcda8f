"""Which cumulative residuals a fit is checked by, and their observed and simulated paths."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxcure.kernels.loop import Status
from jaxcure.kernels.resampling import seed_key, subkey
from jaxcure.kernels.residuals import Process, law, null_paths
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.structures import Mixture
from jaxcure.results.diagnosis import alert
from jaxcure.results.record import Record

PREDICTOR = "(predictor)"

_POINTS = 100
_BLOCK = 1000
_KEPT = 200
# A sum that the fit's own equations hold at zero varies by rounding error alone.
_HELD = 1e-9
# A wrong scale shows most in the tails, so its sums are divided by this share of their own variance
# and the rest of the largest. The other checks would then reject a true model too often.
_OWN_VARIANCE = 0.95


class Plan(NamedTuple):
    check: str
    part: str
    term: str
    values: np.ndarray  # for each row of the cohort


class Paths(NamedTuple):
    """In units of the largest standard deviation that the sum has if the model is true."""

    check: str
    part: str
    term: str
    grid: np.ndarray
    observed: np.ndarray
    simulated: np.ndarray  # the first few
    p_value: float

    @property
    def statistic(self) -> float:
        return float(np.abs(self.observed).max())


def is_sound(record: Record) -> bool:
    return record.status == Status.CONVERGED and bool(np.isfinite(record.solution.covariance).all())


def require_checkable(record: Record) -> None:
    form = record.form
    if not (form.has_steps or form.latency) or form.rival or form.penalty or record.design:
        raise ValueError(
            "check() takes AFTCure, or a MixtureCure, PromotionTimeCure or Transformation with the "
            "step baseline, fitted without a design or a penalty."
        )
    if not is_sound(record):
        raise ValueError(f"A check needs a fit that converged, with variances. {alert(record)}")


def plans(record: Record) -> Iterator[Plan]:
    """The last part is the one that bears on the time of the event."""
    cohort, timed = record.cohort, record.form.parts[-1]
    shape = "transformation" if record.form.latency is None else "scale"
    terms = {
        part: dict(zip(encoder.names, cohort.arrays.design[part].T, strict=True))
        for part, encoder in cohort.encoders.items()
    }
    yield Plan(shape, timed, PREDICTOR, record.predictor(timed))
    yield from (Plan("time", timed, *term) for term in terms[timed].items())
    for part, columns in terms.items():
        several = (term for term in columns.items() if len(np.unique(term[1])) > 2)
        yield from (Plan("form", part, *term) for term in several)


def _grid(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Every distinct value, or as many quantiles as there is room for."""
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= _POINTS:
        return distinct
    shares = np.cumsum(np.bincount(codes, weights)) / weights.sum()
    return np.unique(distinct[np.searchsorted(shares, np.arange(1, _POINTS + 1) / _POINTS - 1e-9)])


def _event_grid(record: Record) -> tuple[np.ndarray, float]:
    """The events' times or residuals, and what the kernels' centring adds to those."""
    cohort, model = record.cohort, record.form.latency
    clock, centring = cohort.arrays.time, 0.0
    if model is not None:
        clock = model.residuals(clock, record.predictor("latency"))
        latency = record.sample.split(record.solution.point)[1]
        centring = -float(record.sample.bases[1].at_origin(latency))
    return _grid(clock[cohort.arrays.event], cohort.weights[cohort.arrays.event]), centring


def _smoother(points: int, waves: int) -> np.ndarray:
    """Keeps the line to the last value, and the first few sine waves about that line.

    A secant's noise from one time to the next would widen the simulated paths.
    """
    matrix = np.eye(points)
    if waves < points - 1:
        shares = np.arange(1, points + 1) / points
        basis = np.sin(np.pi * np.outer(shares, np.arange(1, waves + 1)))
        line = np.outer(shares, matrix[-1])
        matrix = line + basis @ np.linalg.pinv(basis) @ (matrix - line)
    return np.pad(matrix, (0, _POINTS - points))


def _process(record: Record, plan: Plan) -> tuple[Process, np.ndarray]:
    """As the kernel takes it, and its grid as the user sees it."""
    weights, event, values = record.cohort.weights, record.cohort.arrays.event, plan.values
    if over_time := plan.check != "form":
        grid, centring = _event_grid(record)
        values = (values - np.average(values, weights=weights)) / np.ptp(values)
        waves = int(np.ceil(np.cbrt(event.sum() if record.sandwich else weights @ event)))
    else:
        grid, centring, waves = _grid(values, weights), 0.0, _POINTS
    return Process(
        values=np.pad(values[record.source_rows], (0, len(record.weights) - len(values))),
        grid=np.pad(grid + centring, (0, _POINTS - len(grid)), mode="edge"),
        over_time=over_time,
        of_cure=isinstance(record.structure, Mixture) and plan.part == "incidence",
        smoother=_smoother(len(grid), waves),
    ), grid


def simulate(record: Record, wanted: list[Plan], count: int, seed: int) -> list[Paths]:
    """Leaves out a process that cannot depart from zero."""
    found = []
    with own_settings():
        for plan in (plan for plan in wanted if np.ptp(plan.values) > 0):
            process, grid = _process(record, plan)
            null = law(record.linearised, record.solution.point, process, record.sandwich)
            observed, covariance, unadjusted = jax.device_get(null)
            if not covariance.max() <= _HELD * unadjusted:
                found.append(_paths(plan, grid, observed, covariance, count, seed))
    return found


def _paths(
    plan: Plan,
    grid: np.ndarray,
    observed: np.ndarray,
    covariance: np.ndarray,
    count: int,
    seed: int,
) -> Paths:
    real = np.arange(_POINTS) < len(grid)
    variance = np.diagonal(covariance) * real
    own = _OWN_VARIANCE * (plan.check == "scale")
    scale = real / np.sqrt(own * variance + (1 - own) * variance.max())
    observed, covariance = (scale * observed)[real], scale[:, None] * covariance * scale
    reached = 0
    for first in reversed(range(0, count, _BLOCK)):
        drawn = null_paths(subkey(seed_key(seed), first), covariance, _BLOCK)
        simulated = np.asarray(drawn)[: count - first, real]
        reached += int(np.sum(np.abs(simulated).max(axis=1) >= np.abs(observed).max()))
    p_value = reached / count if np.isfinite(covariance).all() else np.nan
    return Paths(*plan[:3], grid, observed, simulated[:_KEPT].copy(), p_value)
