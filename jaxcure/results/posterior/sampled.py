"""Everything that the chains found, and what to say of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxcure.data.cohort import Cohort
from jaxcure.data.messages import listing
from jaxcure.kernels.bayes.chain import Run, Trace
from jaxcure.kernels.bayes.design import PARTS, Curve
from jaxcure.kernels.bayes.estimator import judge, pooled
from jaxcure.kernels.bayes.mixing import LARGEST_R_HAT, LEAST_ESS, Mixing
from jaxcure.kernels.bayes.posterior import Target
from jaxcure.kernels.loop import Status
from jaxcure.results.record import Description

# Of the prior's standard deviation. A posterior this wide owes a ninth of its precision to it.
_PRIOR_BOUND = 1 / 3
# Of the draws of an index's direction, which may point away from the rest.
_WRAPPED_SHARE = 0.025


@dataclass(frozen=True)
class Sampled:
    """The arrays are NumPy's."""

    description: Description
    cohort: Cohort
    names: tuple[tuple[str, str], ...]  # the part and term of each coefficient
    subjects: np.ndarray  # the cohort's position of each real row of the target
    target: Target
    run: Run
    seed: int
    trace: Trace  # by chain and draw

    @cached_property
    def pooled(self) -> Trace:
        return pooled(self.trace)

    @cached_property
    def _judged(self) -> tuple[np.ndarray, Mixing]:
        with np.errstate(divide="ignore", invalid="ignore"):  # a chain may never have moved
            return judge(self.trace, np)

    @property
    def status(self) -> Status:
        return Status(int(self._judged[0]))

    @property
    def mixing(self) -> Mixing:
        """Of the coefficients, and then of the curves and the baseline."""
        return self._judged[1]

    @property
    def curves(self) -> tuple[Curve, ...]:
        return self.target.assumptions.shape.curves

    @cached_property
    def alignment(self) -> tuple[np.ndarray, np.ndarray]:
        """The main axis of the index's directions, and which draws point against it.

        The rule that the first entry is positive reverses a draw, and mirrors its function, as
        that entry passes through zero.
        """
        directions = np.asarray(self.pooled.draws.direction)
        axis = np.linalg.eigh(directions.T @ directions)[1][:, -1]
        axis = axis if axis[0] > 0 else -axis
        return axis, directions @ axis < 0

    def alert(self) -> str:
        """What the fit warns of; an empty string if nothing."""
        found, troubles = self.mixing, []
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

    def cautions(self) -> list[str]:
        """What a reader of the estimates should know, even if the chains mixed."""
        notes, arrays, assumptions = [], self.cohort.arrays, self.target.assumptions
        if self.curves:
            notes.append("Each nonlinear term has mean zero over the rows: see curve() and plot().")
        if assumptions.sigma_prior is not None:
            notes.append(
                "One outcome for each subject says almost nothing about sigma, so its posterior "
                "follows from the priors, and the incidence coefficients grow with it."
            )
            if np.asarray(assumptions.sigma_prior)[0] <= 1:
                notes[-1] += (
                    " Under this prior their tails are so long that means and standard deviations "
                    "need not settle: quote medians and intervals."
                )
        if bound := self._bound_by_prior():
            notes.append(
                f"The data say so little of {listing(bound)} that the prior shapes the result, as "
                "it does under separation. Try other priors."
            )
        if assumptions.shape.index is not None and self.alignment[1].mean() > _WRAPPED_SHARE:
            notes.append(
                "The index's first entry is held positive but may be near zero, so the others' "
                "signs flip together. Put first the variable that most surely matters."
            )
        if arrays.time.max() <= self.target.last_event:
            notes.append(
                "Nobody was followed past the last event, so the cure fraction rests on the "
                "model's form and priors, and not on a plateau in the data."
            )
        return notes

    def _bound_by_prior(self) -> list[str]:
        draws, assumptions, found = self.pooled.draws, self.target.assumptions, []
        for part, normal in zip(PARTS, assumptions.normals, strict=True):
            names = self.cohort.encoders[part].names
            values = getattr(draws, part)[:, : len(names)]
            if part == "incidence" and assumptions.sigma_prior is not None:
                values = values / np.asarray(draws.sigma)[:, None]
            wide = (values.std(axis=0) > _PRIOR_BOUND * normal.linear**0.5) & np.isnan(normal.means)
            found += [f"{part} term {names[k]!r}" for k in np.flatnonzero(wide)]
        return found
