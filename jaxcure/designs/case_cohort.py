"""The generalised case-cohort design (Cao 2024, chapter 3), and others of known probability."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcure.data.cohort import Cohort
from jaxcure.data.groups import Strata
from jaxcure.data.messages import quoted, refuse_rows
from jaxcure.data.table import Table, as_frame, from_yes_or_no, numbers, select
from jaxcure.designs import base
from jaxcure.designs.base import Design, PreparedFit, Reader
from jaxcure.designs.finish import finish_case_cohort
from jaxcure.designs.rates import check_total, checked_rate, describe_rates
from jaxcure.designs.traced_case_cohort import TracedCaseCohort
from jaxcure.errors import DataError
from jaxcure.kernels.arrange import arrange
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.designs.draws import draw_case_cohort
from jaxcure.kernels.designs.selection import Sampling, SamplingIndicators, SamplingScheme
from jaxcure.kernels.designs.update import Phases
from jaxcure.kernels.sample import padded_size
from jaxcure.kernels.settings import own_settings
from jaxcure.options import one_of, whole_number
from jaxcure.results.state import FitState, TwoPhase
from jaxcure.storage.options import design_identity, stored

Rate = float | Mapping[Any, float] | None


@stored("CaseCohort", "subcohort auxiliary q1 q2 estimator strata probability bootstrap seed")
@dataclass(frozen=True, init=False)
class CaseCohort(Design):
    """The case-cohort design: phase two is a random subcohort, and all or some of the other cases.

    Args:
        subcohort: The column that marks the subcohort.
        auxiliary: Each expensive column, with a cheap one that stands in for it, or `None`. By
            default the expensive columns are those that no non-case outside the subcohort has.
        q1: The probability of being in the subcohort; by default estimated.
        q2: That of measuring a case outside it; by default estimated from who has the values.
        estimator: `"update"`, which also draws on the whole cohort, or `"ipw"`.
        strata: A column within whose values `q1` and `q2` hold. Each may then be a dict.
        probability: For any other design, the column of each measured row's probability of being
            measured. Phase two is then the rows that have the expensive values.
        bootstrap: How many weighted bootstraps give the update and its variance, as in Cao (2024).
            By default influence functions do.
        seed: The seed of those bootstraps.

    Raises:
        ValueError: An option is invalid, or some do not go together.
        DataError: `q1` or `q2` is not in (0, 1].

    Example:
        >>> histology = {"unfavourable_central": "unfavourable_local"}
        >>> design = jc.CaseCohort("subcohort", histology, q1=0.2, q2=1.0)
        >>> model = jc.Transformation("Surv(time, event) ~ unfavourable_central")
        >>> model.fit(design.draw(data, seed=1), design=design).status
        'converged'
    """

    subcohort: str | None
    auxiliary: tuple[tuple[str, tuple[str, ...]], ...]
    q1: Any
    q2: Any
    estimator: str
    strata: str | None
    probability: str | None
    bootstrap: int | None
    seed: int

    def __init__(
        self,
        subcohort: str | None = None,
        auxiliary: Mapping[str, str | None] | None = None,
        *,
        q1: Rate = None,
        q2: Rate = None,
        estimator: str = "update",
        strata: str | None = None,
        probability: str | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
    ) -> None:
        if probability is not None and any(x is not None for x in (subcohort, q1, q2, strata)):
            raise ValueError("probability replaces subcohort, q1, q2 and strata. Give it alone.")
        if probability is not None and not auxiliary:
            raise ValueError("With probability, name the expensive columns: auxiliary={'x': None}.")
        if bootstrap is not None and estimator != "update":
            raise ValueError("bootstrap is for the update. For ipw, use fit.bootstrap().")
        settings = {
            "subcohort": base.column_name("subcohort", subcohort, optional=probability is not None),
            "auxiliary": base.checked_auxiliaries(auxiliary, several=False),
            "q1": checked_rate("q1", q1, strata),
            "q2": checked_rate("q2", q2, strata),
            "estimator": one_of("estimator", estimator, ["update", "ipw"]),
            "strata": base.column_name("strata", strata),
            "probability": base.column_name("probability", probability),
            "bootstrap": None if bootstrap is None else whole_number("bootstrap", bootstrap, 50),
            "seed": whole_number("seed", seed, least=0, bits=63),
        }
        self.__dict__.update(settings)

    def draw(self, data: Table, *, seed: int, event: str = "event") -> pd.DataFrame:
        """Draw phase two by independent Bernoulli sampling, at `q1` and `q2`.

        Args:
            data: The whole cohort.
            seed: The seed of the draw.
            event: The column that marks the cases.

        Returns:
            The table with the columns `subcohort` and `measured`, and with any expensive column
            blank outside phase two.

        Raises:
            ValueError: The design lacks `q1` or `q2`.
            DataError: A column is missing or invalid, or one to be added is already there.

        Example:
            >>> drawn = jc.CaseCohort("subcohort", q1=0.2, q2=1.0).draw(data, seed=1)
            >>> list(drawn.columns[-2:])
            ['subcohort', 'measured']
        """
        frame = as_frame(data)
        self._require_rates()
        strata = self._strata(frame)
        case = base.indicator(frame, event, "event")
        rates = self._rates(strata)[:, strata.encode(frame)]
        with own_settings():
            key = base.key_from_seed(seed)
            subcohort, measured = draw_case_cohort(key, jnp.asarray(case), jnp.asarray(rates))
            added = {str(self.subcohort): subcohort, "measured": measured}
            return base.with_phase_two(frame, added, dict(self.auxiliary), measured)

    def _require_rates(self) -> None:
        if self.q1 is None or self.q2 is None:
            raise ValueError("To draw phase two, the design needs both q1 and q2.")

    def _strata(self, rows: pd.DataFrame) -> Strata:
        """Find the sampling strata, of which there may be just one."""
        if self.strata is None:
            return Strata.learn((), rows)
        missing = select(rows, [self.strata])[self.strata].isna()
        refuse_rows(missing, rows.index, f"The stratum {self.strata!r} is missing", "Fill it in.")
        return Strata.learn((self.strata,), rows)

    def _rates(self, strata: Strata) -> np.ndarray:
        """Return `q1` and `q2` for each stratum, with NaN where one is to be estimated."""
        rates = np.full((2, len(strata.levels)), np.nan)
        for row, (name, rate) in zip(rates, {"q1": self.q1, "q2": self.q2}.items(), strict=True):
            if not isinstance(rate, tuple):
                row[:] = np.nan if rate is None else rate
            elif lacking := [level for (level,) in strata.levels if level not in dict(rate)]:
                raise DataError(f"{name} has no value for the stratum {quoted(lacking)}.")
            else:
                row[:] = [dict(rate)[level] for (level,) in strata.levels]
        return rates

    def _expensive(self, reader: Reader) -> list[str]:
        """List the expensive columns: as named, or those blank for all non-cases not sampled."""
        if self.auxiliary:
            return list(dict(self.auxiliary))
        columns = reader.layout.columns(reader.frame.columns)
        layout = replace(reader.layout.without(columns, reader.frame.columns), required=())
        everyone = replace(reader, layout=layout).cohort()
        inside = base.indicator(everyone.rows, str(self.subcohort), "subcohort")
        left_out = select(everyone.rows[~inside & ~everyone.arrays.event], columns)
        return [name for name in columns if len(left_out) and left_out[name].isna().all()]

    def _swaps(self) -> dict[str, str]:
        """Map each expensive column to its auxiliary in the working model of the update."""
        return {k: cheap[0] for k, cheap in self.auxiliary if cheap and self.estimator == "update"}

    def _working(self, reader: Reader, expensive: list[str]) -> Reader:
        """Return the working model's reader: each expensive column is swapped, or else left out."""
        swaps = self._swaps()
        frame = reader.frame
        named = select(frame, [*expensive, *swaps.values()])
        reader.without(expensive)  # for its checks
        frame = frame.assign(**{name: named[cheap] for name, cheap in swaps.items()})
        return replace(reader, frame=frame).without([x for x in expensive if x not in swaps])

    def check_penalty(self, selects: bool) -> None:
        if selects and self.estimator == "update":
            raise ValueError(
                "The update moves every coefficient, and so would undo a selection of terms. Give "
                "the design estimator='ipw'."
            )
        if self.bootstrap is not None:
            raise ValueError(
                "Bootstraps understate the variance of a coefficient that a penalty holds in "
                "place. Leave out the design's bootstrap."
            )

    def columns_read(self) -> list[str]:
        named = filter(None, (self.subcohort, self.strata, self.probability))
        return [*named, *self._swaps().values()]

    def set_up(self, reader: Reader) -> PreparedFit:
        expensive = self._expensive(reader)
        if self.subcohort:
            inside = select(reader.frame, [self.subcohort]).apply(from_yes_or_no).isin([1])
        else:
            inside = select(reader.frame, expensive).notna()
        reader.refuse_unnamed_expensive(expensive, inside.all(axis=1).to_numpy())
        try:
            whole = self._working(reader, expensive).cohort()
        except DataError as error:
            if not (swaps := self._swaps()) or "is no column" in str(error):
                raise
            raise DataError(
                f"With {quoted(swaps.values())} for {quoted(swaps)}: {error}"
            ) from error
        selection, facts = self._selection(whole, reader.frame.iloc[whole.positions], expensive)
        with own_settings():
            inverse = np.asarray(compiled(SamplingScheme.inverse)(selection, whole.weights))
        cohort = reader.phase_two(whole, inverse, expensive)
        reader = reader.fitting(cohort)
        phase_one = replace(reader, spec=base.phase_one_spec(reader.spec))

        # Both samples keep the one order, since the sort by time is stable.
        arrays = base.expand_to_cohort(whole, cohort)
        first = base.canonical_row_order(arrays, whole.arrays.design, whole.weights, inverse)
        cheap, arrays = jax.tree.map(lambda x: x[first], (whole.arrays, arrays))
        working, second = arrange(phase_one.spec, cheap, whole.weights[first], xp=np)
        sample = arrange(reader.spec, arrays, inverse[first], xp=np)[0]
        order = first[second]
        on_cohort = phase_one.problem(working, whole.weights[order])
        place = np.flatnonzero(inverse[order])
        problem = reader.problem(sample.take(place), inverse[order][place], slots=working)

        rows = len(on_cohort.weights)
        indicators = jax.tree.map(lambda x: np.resize(x[order], rows), selection.indicators)
        place = np.pad(place, (0, padded_size(len(place)) - len(place)), constant_values=rows)
        scheme = SamplingScheme(indicators, selection.rates)
        sampling = Sampling(scheme, on_cohort.weights, on_cohort.sample.unit, place)
        phases = Phases(sampling, on_cohort if self.estimator == "update" else None)
        two_phase = TwoPhase(whole, design_identity(self), facts, phases)
        return PreparedFit(cohort, problem, order, True, two_phase)

    def _selection(
        self, whole: Cohort, rows: pd.DataFrame, expensive: list[str]
    ) -> tuple[SamplingScheme, dict[str, str]]:
        """Read and check who was sampled, and word the design for the summary."""
        case = whole.arrays.event
        strata = self._strata(rows)
        stratum = strata.encode(rows)
        rates = self._rates(strata)
        if self.probability is not None:
            measured, probability = self._given_probabilities(rows, expensive)
            if self.estimator == "update":
                check_total(measured, probability)
            indicators = SamplingIndicators(measured, case, measured, stratum, probability)
            selection = SamplingScheme(indicators, rates)
            design = f"probabilities from {self.probability}"
        else:
            subcohort = base.indicator(rows, str(self.subcohort), "subcohort")
            base.refuse_phase_two_alone(case, subcohort, str(self.subcohort))
            why = "Fill it in, or correct the subcohort; if only some cases were measured, set q2."
            due = subcohort | case & (rates[1, stratum] == 1)
            measured = subcohort | (case & base.require_measured(rows, expensive, due, why))
            indicators = SamplingIndicators(measured, case, subcohort, stratum, None)
            selection = SamplingScheme(indicators, rates)
            design = describe_rates(selection, whole.weights, strata)
        if self.estimator == "update" and not expensive and not measured.all():
            raise DataError(
                "No column is blank outside phase two, so the update would use every value. Name "
                "the expensive ones, as auxiliary={'x': None}."
            )
        swaps = ", ".join(f"{cheap} for {name}" for name, cheap in self._swaps().items())
        working = f", with {swaps or 'no auxiliary'}" * (self.estimator == "update")
        return selection, {
            "Design": f"case-cohort; {design}",
            "Phase two": f"{measured.sum():,} rows ({(measured & case).sum():,} events)"
            + f", measured for {', '.join(expensive)}" * bool(expensive),
            "Estimator": self.estimator
            + working
            + f", from {self.bootstrap} bootstraps" * bool(self.bootstrap),
        }

    def _given_probabilities(
        self, rows: pd.DataFrame, expensive: list[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return who was measured, and the checked column of their probabilities."""
        some = select(rows, expensive).notna().any(axis=1).to_numpy()
        measured = base.require_measured(rows, expensive, some, "The row has the other values.")
        subject = f"The probability {self.probability!r}"
        remedy = "Each must be above 0, and 1 at most."
        column = select(rows, [str(self.probability)]).iloc[:, 0]
        given = numbers(column, rows.index, subject, remedy)
        wrong = ~((given > 0) & (given <= 1)) & (measured | ~np.isnan(given))
        refuse_rows(wrong, rows.index, f"{subject} is not in (0, 1]", remedy, given)
        base.require_measured(rows, expensive, given == 1, "Its probability is 1.")
        return measured, np.nan_to_num(given, nan=1.0)

    def finish(self, state: FitState) -> FitState:
        return finish_case_cohort(state, self.bootstrap, self.seed)

    def traced(self, reader: Reader, n: int) -> TracedCaseCohort:
        if self.bootstrap is not None:
            raise ValueError("In a study, leave out the design's bootstrap and give the study's.")
        draws = self.probability is None and self.subcohort not in reader.frame
        if draws:
            self._require_rates()
            if not self.auxiliary:
                raise ValueError("To draw phase two, name the expensive columns in auxiliary.")
        expensive = self._expensive(reader)
        strata = self._strata(reader.frame)
        working, whole = self._working(reader, expensive).traced()
        if not draws:  # for its checks
            self._selection(whole, reader.frame.iloc[whole.positions], expensive)
        rates = self._rates(strata).tolist()
        return TracedCaseCohort(
            formula=reader.traced()[0],
            working=working,
            swaps=tuple(self._swaps().items()),
            expensive=tuple(expensive),
            subcohort=None if draws else self.subcohort,
            probability=self.probability,
            strata=strata,
            rates=tuple(tuple(None if np.isnan(x) else x for x in row) for row in rates),
            updates=self.estimator == "update",
        )
