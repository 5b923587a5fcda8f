"""Everything that the chains found, and whether they converged."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxcure.data.cohort import Cohort
from jaxcure.data.encoder import Encoder
from jaxcure.data.messages import listing
from jaxcure.kernels.loop import Status
from jaxcure.models.bayesian.sampling.chain import Run, Trace
from jaxcure.models.bayesian.sampling.density import PosteriorDensity
from jaxcure.models.bayesian.sampling.design import Curve
from jaxcure.models.bayesian.sampling.estimator import assess_convergence, pooled
from jaxcure.models.bayesian.sampling.mixing import LARGEST_R_HAT, LEAST_ESS, Mixing
from jaxcure.results.state import Description
from jaxcure.storage.call import with_data

# In degrees. Beyond it a draw is nearer to a perpendicular than to the reported direction.
_WIDE_ANGLE = 45
# Of the draws, which may lie beyond it.
_ASTRAY_SHARE = 0.05


class PosteriorData(NamedTuple):
    """The data of a Bayesian fit."""

    cohort: Cohort
    subjects: np.ndarray  # the cohort's position of each real row of the target


@dataclass(frozen=True)
class PosteriorState:
    """A Bayesian fit's draws, model and data, in NumPy arrays."""

    description: Description
    names: tuple[tuple[str, str], ...]  # the part and term of each coefficient
    encoders: Mapping[str, Encoder]
    follow_up: float
    target: PosteriorDensity
    run: Run
    seed: int
    trace: Trace  # by chain and draw, with any index aligned
    seen: PosteriorData | None  # a saved fit may lack its data

    @property
    def cohort(self) -> Cohort:
        """The fitted rows. It is an error to ask for them of a fit saved without its data."""
        return with_data(self.seen).cohort

    @property
    def subjects(self) -> np.ndarray:
        """The cohort's row of each subject, repeated by its frequency."""
        return with_data(self.seen).subjects

    @cached_property
    def pooled(self) -> Trace:
        """The draws of all the chains along one axis."""
        return pooled(self.trace)

    @cached_property
    def _convergence(self) -> tuple[np.ndarray, Mixing]:
        with np.errstate(divide="ignore", invalid="ignore"):  # a chain may never have moved
            return assess_convergence(self.trace, np)

    @property
    def status(self) -> Status:
        """Whether the chains converged, mixed poorly or diverged."""
        return Status(int(self._convergence[0]))

    @property
    def mixing(self) -> Mixing:
        """R-hat and effective sizes: of the coefficients, then of the curves and the baseline."""
        return self._convergence[1]

    @property
    def curves(self) -> tuple[Curve, ...]:
        """The model's nonlinear terms."""
        return self.target.assumptions.shape.curves

    @cached_property
    def direction(self) -> np.ndarray:
        """The index's mean direction on the standardised scale, with length one."""
        mean = np.mean(self.pooled.draws.direction, axis=0)
        return np.asarray(mean / np.linalg.norm(mean))

    def direction_alert(self) -> str:
        """Warn that the data hardly fix the index's direction, or return `""`."""
        if (index := self.target.assumptions.shape.index) is None:
            return ""
        cosines = np.asarray(self.pooled.draws.direction) @ self.direction
        astray = np.mean(cosines < np.cos(np.radians(_WIDE_ANGLE)))
        if astray <= _ASTRAY_SHARE:
            return ""
        return (
            f"The data hardly fix the direction of {index.name}: with its variables standardised, "
            f"{astray:.1%} of the draws lie over {_WIDE_ANGLE} degrees from their mean. Its "
            "entries and its curve say little, and their intervals may be too narrow. Predictions "
            "average over the directions, and are not affected. Try linear or smooth terms."
        )

    def alerts(self) -> str:
        """Give every warning of the fit, or `""`."""
        return f"{self.alert()} {self.direction_alert()}".strip()

    def alert(self) -> str:
        """Warn of divergences and poor mixing, or return `""`."""
        found = self.mixing
        troubles = []
        if divergences := int(self.trace.divergent.sum()):
            troubles.append(
                f"{divergences:,} of {self.trace.divergent.size:,} transitions diverged, so part "
                "of the posterior may have been missed. Raise target_accept, tighten the priors, "
                "or use sampler='gibbs'."
            )
        if not found.sound.all():
            names = [f"{part} term {term!r}" for part, term in self.names]
            names += [f"{x.part} term {x.name!r}" for x in self.curves for _ in range(x.size)]
            names += ["the baseline"] * (len(found.ess) - len(names))
            faults = list(dict.fromkeys(np.array(names)[~found.sound]))
            troubles.append(
                f"The chains mixed poorly in {listing(faults)}. The largest R-hat is "
                f"{found.r_hat.max():.3f} and should be below {LARGEST_R_HAT}; the smallest "
                f"effective sample is {np.minimum(*found[1:]).min():,.0f} and should be "
                f"{LEAST_ESS} or more. Raise draws and warmup, or simplify the model."
            )
        return " ".join(troubles)
