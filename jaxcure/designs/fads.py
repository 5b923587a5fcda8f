"""Failure-time and auxiliary dependent sampling (Cao 2024, chapter 2)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcure.data.cohort import Cohort, Grouping
from jaxcure.data.layout import Layout
from jaxcure.data.messages import quoted, refuse_rows
from jaxcure.data.table import Table, as_frame, select
from jaxcure.designs import base
from jaxcure.designs.base import Design, PreparedFit, Reader
from jaxcure.designs.covariates import encode_auxiliaries, expensive_columns, factorise
from jaxcure.designs.cuts import Cuts
from jaxcure.designs.fads_limits import check_estimator, check_penalty
from jaxcure.designs.outcome_dependent import TracedOutcomeDependent, check_supplements, problem_of
from jaxcure.designs.traced_fads import TracedFADS, TracedPhaseTwo
from jaxcure.errors import DataError
from jaxcure.kernels.arrange import arrange
from jaxcure.kernels.designs.assembly import Kernel, filled, with_donors
from jaxcure.kernels.designs.draws import draw_supplemented
from jaxcure.kernels.designs.supplements import StratumIndicators
from jaxcure.kernels.loop import Status
from jaxcure.kernels.sample import padded_size
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.spec import ModelSpec
from jaxcure.options import one_of, whole_number
from jaxcure.results.state import FitState, TwoPhase
from jaxcure.storage.options import design_identity, stored

if TYPE_CHECKING:
    from jaxcure.models.support import Support

_MOST_STRATA = 100
_WHY_MEASURED = "It is in the random sample, or has the other expensive values."
_SRS_FAILED = (
    "The model has no finite fit on the random sample alone, so the {} estimator has no "
    "baseline. Use estimator='joint', or fewer terms."
)
_FAR_ORIGIN = (
    " That fit can also fail because it is made at covariates of zero: centre any that lie far "
    "from zero."
)


@stored("FADS", "srs auxiliary strata estimator bandwidth cuts sizes")
@dataclass(frozen=True, init=False)
class FADS(Design):
    """Failure-time and auxiliary dependent sampling (Cao 2024, chapter 2).

    Phase two is a simple random sample, and supplements from strata of the other cases.

    Args:
        srs: The column that marks the random sample.
        auxiliary: Each expensive column, with the cheap one, or list of them, that predicts it. The
            expensive values must be independent of the model's other covariates given these.
        strata: The column of the cases' sampling strata. The censored form one more.
        estimator: `"joint"`; `"plugin"`, which takes the baseline from the random sample; or
            `"ods"`, the estimator of Ding et al. (2014). That one reads the measured rows alone and
            no auxiliary, and needs each stratum to be a range of time. Only `"joint"` takes a cure
            model, `strata()` or a penalty.
        bandwidth: A multiple of the usual bandwidths.
        cuts: To draw phase two, the `Cuts` of the time and of the first auxiliary.
        sizes: To draw it, the size of the random sample and of the supplement from each corner
            stratum; or in place of the second, a dict of sizes by stratum.

    Raises:
        ValueError: An option is invalid, or only one of `cuts` and `sizes` is given.

    Example:
        >>> histology = {"unfavourable_central": "unfavourable_local"}
        >>> design = jc.FADS("srs", histology, "stratum", cuts=jc.Cuts([180, 500]), sizes=(400, 25))
        >>> model = jc.Transformation("Surv(time, event) ~ unfavourable_central")
        >>> model.fit(design.draw(data, seed=1), design=design).status
        'converged'
    """

    srs: str
    auxiliary: tuple[tuple[str, tuple[str, ...]], ...]
    strata: str
    estimator: str
    bandwidth: float
    cuts: Cuts | None
    sizes: Any

    def __init__(
        self,
        srs: str,
        auxiliary: Mapping[str, str | Sequence[str] | None],
        strata: str,
        *,
        estimator: str = "joint",
        bandwidth: float = 1.0,
        cuts: Cuts | None = None,
        sizes: tuple[int, int | Mapping[int, int]] | None = None,
    ) -> None:
        if not auxiliary:
            raise ValueError(
                "FADS needs the expensive columns, as auxiliary={'expensive': 'cheap'}."
            )
        if not isinstance(bandwidth, Real) or not 0 < bandwidth < math.inf:
            raise ValueError(f"bandwidth is a positive multiple, such as 2; got {bandwidth!r}.")
        self.__dict__.update(
            srs=base.column_name("srs", srs, optional=False),
            auxiliary=base.checked_auxiliaries(auxiliary, several=True),
            strata=base.column_name("strata", strata, optional=False),
            estimator=one_of("estimator", estimator, ["joint", "plugin", "ods"]),
            bandwidth=float(bandwidth),
            cuts=cuts,
            sizes=None if sizes is None and cuts is None else _checked_sizes(cuts, sizes),
        )
        if cuts is not None and cuts.auxiliary and estimator == "ods":
            raise ValueError(
                "The ods estimator needs strata of time alone, but the cuts divide an auxiliary."
            )
        if cuts is not None and cuts.auxiliary and not self._cheap:
            raise ValueError("The cuts divide an auxiliary, but there is none.")

    @property
    def _cheap(self) -> tuple[str, ...]:
        """The auxiliary columns, each once. The ods estimator reads none."""
        if self.estimator == "ods":
            return ()
        return tuple(dict.fromkeys(name for _, names in self.auxiliary for name in names))

    def _supplements(self) -> tuple[int, ...]:
        """Return the size of the supplement from each stratum."""
        if self.cuts is None:
            raise ValueError("To draw phase two, the design needs cuts and sizes.")
        return tuple(dict(self.sizes[1]).get(stratum, 0) for stratum in range(self.cuts._count))

    def draw(
        self, data: Table, *, seed: int, time: str = "time", event: str = "event"
    ) -> pd.DataFrame:
        """Draw phase two without replacement. A stratum with too few cases gives them all.

        Args:
            data: The whole cohort.
            seed: The seed of the draw.
            time: The column of times.
            event: The column that marks the cases.

        Returns:
            The table with the columns `srs`, `strata` and `measured`, and with any expensive column
            blank outside phase two.

        Raises:
            ValueError: The design has no `cuts` and `sizes`.
            DataError: The table is too small, a column is missing or invalid, or one to be added is
                already there.

        Example:
            >>> histology = {"unfavourable_central": "unfavourable_local"}
            >>> design = jc.FADS("srs", histology, "stratum", cuts=jc.Cuts([365]), sizes=(400, 25))
            >>> int(design.draw(data, seed=1)["measured"].sum())
            450
        """
        frame = as_frame(data)
        sizes = self._supplements()
        assert self.cuts is not None
        base.check_sample_size(self.sizes[0], len(frame))
        first = next(iter(self._cheap), None)
        group = self.cuts.strata(frame, time=time, event=event, auxiliary=first).to_numpy()
        with own_settings():
            srs, measured = draw_supplemented(
                base.key_from_seed(seed), jnp.array(group), self.sizes[0], jnp.array(sizes)
            )
            added = {self.srs: srs, self.strata: group, "measured": measured}
            return base.with_phase_two(frame, added, dict(self.auxiliary), measured)

    def check_model(
        self, support: "Support", layout: Layout, grouping: Grouping, solver: str
    ) -> None:
        super().check_model(support, layout, grouping, solver)
        support.require("fads")
        check_estimator(self.estimator, "cure" in support, layout, solver)

    def check_penalty(self, selects: bool) -> None:
        check_penalty(self.estimator, selects)

    def adapt(self, spec: ModelSpec) -> ModelSpec:
        return replace(spec, anchored=self.estimator == "plugin")

    def columns_read(self) -> list[str]:
        return [self.srs, self.strata, *self._cheap]

    def set_up(self, reader: Reader) -> PreparedFit:
        expensive = list(dict(self.auxiliary))
        if self.estimator == "ods":
            return self._set_up_phase_two(reader)
        inside = select(reader.frame, [self.srs])[self.srs].isin([1]).to_numpy()
        reader.refuse_unnamed_expensive(expensive, inside)
        whole = reader.without(expensive, self._cheap).cohort()
        rows = whole.rows
        weights = whole.weights
        srs = base.indicator(rows, self.srs, "random sample")
        base.refuse_phase_two_alone(whole.arrays.event, srs, self.srs)
        some = select(rows, expensive).notna().any(axis=1).to_numpy()
        measured = base.require_measured(rows, expensive, srs | some, _WHY_MEASURED)
        group, groups = self._groups(whole, srs, measured)
        totals = np.bincount(group, weights, groups)
        counted = np.bincount(group, weights * measured, groups)
        inverse = measured * weights * totals[group] / counted[group]
        cohort = reader.phase_two(whole, inverse, expensive)

        columns = {part: factorise(cohort, part, rows, expensive) for part in reader.spec.parts}
        plugin = self.estimator == "plugin"
        everyone = base.with_donor_values(rows, cohort.rows, 0, expensive)
        encoded = {part: cohort.encoders[part].encode(everyone) for part in columns}
        design = {part: x.design for part, x in encoded.items()}
        offset = {part: x.offset for part, x in encoded.items()}
        arrays = replace(whole.arrays, design=design, offset=offset)
        arrays, fill = filled(np, arrays, columns, measured, weights)
        place, discrete = encode_auxiliaries(rows, self._cheap)
        kernel = Kernel(measured, group, place, srs if plugin else None, discrete, self.bandwidth)

        first = base.canonical_row_order(arrays, weights, place, group, measured, srs)
        arrays = jax.tree.map(lambda x: x[first], arrays)
        sample, second = arrange(reader.spec, arrays, weights[first], xp=np)
        order = first[second]
        sizes = (groups, padded_size(int(measured.sum())))
        sample = with_donors(sample, order, weights[order], columns, fill, kernel, sizes, np)
        kinds = [
            f"{x} ({'discrete' if k else 'smoothed'})"
            for x, k in zip(self._cheap, discrete, strict=True)
        ]
        facts = {
            "Design": f"FADS, in {groups} strata",
            "Phase two": _phase_two_fact(measured.sum(), srs.sum(), expensive),
            "Estimator": f"{self.estimator} pseudo-likelihood, given "
            f"{', '.join(kinds) or 'no auxiliary'}",
        }
        problem = reader.problem(sample, weights[order])
        return PreparedFit(cohort, problem, order, True, self._two_phase(whole, facts))

    def _two_phase(self, whole: Cohort, facts: Mapping[str, str]) -> TwoPhase:
        joint = self.estimator == "joint"
        identity = design_identity(self)
        return TwoPhase(
            whole, identity, facts, likelihood=False, imputes=joint, takes_penalty=joint
        )

    def _set_up_phase_two(self, reader: Reader) -> PreparedFit:
        """Make the measured rows ready for the ods estimator, and drop the rest."""
        expensive = list(dict(self.auxiliary))
        some = select(reader.frame, expensive).notna().any(axis=1).to_numpy()
        inside = base.indicator(reader.frame, self.srs, "random sample")
        reader = base.reader_of_rows(reader, inside | some)
        whole = reader.without(expensive).cohort()
        weights = whole.weights
        srs = base.indicator(whole.rows, self.srs, "random sample")
        base.require_measured(whole.rows, expensive, np.ones_like(srs), _WHY_MEASURED)
        group, levels = self._strata(whole)
        marks = StratumIndicators(srs, group == np.arange(len(levels))[:, None])
        check_supplements(whole, srs, marks.member, levels)
        # For averages over the rows, each stratum counts as much as it does in the random sample.
        shares = np.bincount(group, weights * srs) / np.bincount(group, weights)
        cohort = reader.phase_two(whole, weights * shares[group], expensive)
        problem, order = problem_of(reader, cohort, weights, marks)
        facts = {
            "Design": f"outcome-dependent, in {group.max() + 1} strata",
            "Phase two": _phase_two_fact(len(srs), srs.sum(), expensive),
            "Estimator": "ods, the empirical likelihood of phase two alone",
        }
        return PreparedFit(cohort, problem, order, True, self._two_phase(whole, facts))

    def _strata(self, whole: Cohort) -> tuple[np.ndarray, list[Any]]:
        """Number the rows' sampling strata, with the censored last, and give the cases' labels."""
        rows = whole.rows
        case = whole.arrays.event
        labels = select(rows, [self.strata])[self.strata]
        problem = f"The stratum {self.strata!r} of a case is missing"
        refuse_rows(case & labels.isna(), rows.index, problem, "Fill it in.")
        codes, levels = pd.factorize(labels[case], sort=True)
        if len(levels) > _MOST_STRATA:
            raise DataError(
                f"{self.strata!r} has {len(levels):,} strata, and the limit is {_MOST_STRATA}. "
                "Build them with Cuts."
            )
        group = np.full(len(rows), len(levels))
        group[case] = codes
        return group, list(levels)

    def _groups(
        self, whole: Cohort, srs: np.ndarray, measured: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """Return each row's sampling stratum and the number of strata, after checking them."""
        rows = whole.rows
        case = whole.arrays.event
        group, levels = self._strata(whole)
        names = np.array([*levels, "of the censored"], dtype=object)
        groups = int(group.max()) + 1
        if (empty := np.bincount(group, measured, groups) == 0).any():
            raise DataError(
                f"Nobody was measured in the stratum {quoted(names[:groups][empty])}. "
                "Merge it with a neighbour."
            )
        if not (srs & case).any() and self.estimator == "plugin":
            raise DataError(
                "The random sample has no events, so the plugin estimator has no baseline."
            )
        others = ~case & ~srs
        refuse_rows(
            others & measured & ~measured[others].all(),
            rows.index,
            "A censored row outside the random sample was measured",
            "Supplements come from the cases. Blank those values, or give CaseCohort "
            "each row's probability.",
        )
        return group, groups

    def finish(self, state: FitState) -> FitState:
        lost = state.status != Status.CONVERGED and np.isnan(state.solution.point).any()
        if state.design is None or not lost or self.estimator == "joint":
            return state
        trouble = _SRS_FAILED.format(self.estimator) + _FAR_ORIGIN * (self.estimator == "plugin")
        return replace(state, design=replace(state.design, trouble=trouble))

    def traced(self, reader: Reader, n: int) -> TracedFADS | TracedOutcomeDependent:
        expensive = tuple(dict(self.auxiliary))
        pilot = reader.frame
        formula, cohort = reader.traced()
        phase_two = self._traced_phase_two(pilot, n)
        phase_one = reader.without(expensive, self._cheap).traced()[0]
        if self.estimator == "ods":
            return TracedOutcomeDependent(formula, phase_one, phase_two)
        for part in reader.spec.parts:
            factorise(cohort, part, cohort.rows, expensive)  # for its refusals
        return TracedFADS(
            formula=formula,
            phase_one=phase_one,
            phase_two=phase_two,
            expensive_positions=tuple(
                tuple(expensive_columns(cohort, part, expensive)) for part in reader.spec.parts
            ),
            discrete=tuple(
                encode_auxiliaries(pilot.dropna(subset=self._cheap), self._cheap)[1].tolist()
            ),
            plugin=self.estimator == "plugin",
            bandwidth=self.bandwidth,
        )

    def _traced_phase_two(self, pilot: pd.DataFrame, n: int) -> TracedPhaseTwo:
        """Say how a study gets phase two: it draws one, unless the scenario's columns mark it."""
        expensive = tuple(dict(self.auxiliary))
        if self.srs not in pilot:
            supplements = self._supplements()
            sizes = (self.sizes[0], *supplements)
            room = min(sum(sizes), n)
            return TracedPhaseTwo(expensive, self._cheap, None, (), self.cuts, sizes, room)
        labels = select(pilot, [self.strata])[self.strata]
        levels = tuple(sorted(labels.dropna().unique().tolist()))
        most = pilot[list(expensive)].notna().all(axis=1).groupby(pilot.index // n).sum().max()
        room = min(int(most + 8 * math.sqrt(most)), n)
        columns = (self.srs, self.strata)
        return TracedPhaseTwo(expensive, self._cheap, columns, levels, self.cuts, (), room)


def _phase_two_fact(measured: int, srs: int, expensive: Sequence[str]) -> str:
    return f"{measured:,} rows ({srs:,} in the random sample), measured for {', '.join(expensive)}"


def _checked_sizes(cuts: Any, sizes: Any) -> tuple[int, tuple[tuple[int, int], ...]]:
    """Return the random sample's size, and pairs of a stratum and its supplement's size."""
    if not isinstance(cuts, Cuts) or not isinstance(sizes, Sequence) or len(sizes) != 2:
        raise ValueError("Give cuts and sizes together, as cuts=Cuts([1, 3]), sizes=(400, 25).")
    each: dict[int, Any] = (
        dict(sizes[1]) if base.is_mapping(sizes[1]) else dict.fromkeys(cuts._corners, sizes[1])
    )
    if unknown := [stratum for stratum in each if stratum not in range(1, cuts._count)]:
        raise ValueError(f"The cases' strata are 1 to {cuts._count - 1}; got {quoted(unknown)}.")
    pairs = ((int(k), whole_number("A supplement", size, least=0)) for k, size in each.items())
    return whole_number("The random sample", sizes[0], least=1), tuple(sorted(pairs))
