"""Everything that a model reads from a table, gathered from its formulas and its options."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import pandas as pd

from jaxcure.data.expressions.blanks import deals_with_blanks
from jaxcure.data.expressions.names import columns_in
from jaxcure.data.expressions.syntax import Expression, is_trusted
from jaxcure.data.formula import Terms
from jaxcure.data.life_tables.table import LifeTable, columns_read
from jaxcure.data.response import Response
from jaxcure.data.table import positions_of
from jaxcure.errors import DataError


@dataclass(frozen=True)
class Layout:
    """Everything that a model reads from a table: its response, terms, strata and background.

    Args:
        response: The left-hand side of the formula.
        parts: The terms of each linear predictor, by a name such as `"incidence"` or `"latency"`.
        strata: The columns whose combinations of values are the strata.
        background: The column or expression that gives the background hazard; a life table; or
            `None`.
        required: Further values, without which a row is dropped.
        neighbours: For each purpose, such as estimating the censoring distribution, the terms
            whose variables decide which rows are near one another.
        bandwidths: The kernel bandwidths that the user gave for some of those variables.
        stratified: The parts in which each stratum's baseline takes the place of an intercept.
        landmarks: Times that the model names, such as horizons or knots. An observed time that
            differs from one only by rounding takes its value.
        collinear: Whether terms may be collinear, because a penalty determines their coefficients.
        selected: Whether a penalty selects among the terms. There may then be any number of plain
            columns, and constant ones.
        group: The column that names the groups of a shared frailty, or `None`.

    Example:
        >>> from jaxcure.extend import Layout, parse_formula
        >>> response, terms = parse_formula("Surv(time, event) ~ stage + log(age_months)")
        >>> layout = Layout(response, {"latency": terms}, strata=("study",), background=None)
        >>> layout.columns(data.columns)
        ['stage', 'age_months']
        >>> layout.other_columns(data.columns)
        ['time', 'event', 'study']
        >>> str(layout.without(["stage"], data.columns).parts["latency"])
        'log(age_months)'
    """

    response: Response
    parts: Mapping[str, Terms]
    strata: tuple[str, ...] = ()
    background: str | LifeTable | None = None
    required: tuple[Expression, ...] = ()
    neighbours: Mapping[str, tuple[Terms, ...]] = field(default_factory=dict)
    bandwidths: Mapping[str, float] = field(default_factory=dict)
    stratified: tuple[str, ...] = ()
    landmarks: tuple[float, ...] = ()
    collinear: bool = False
    selected: bool = False
    group: str | None = None

    @property
    def life_table(self) -> LifeTable | None:
        """The background, if it is a life table."""
        return self.background if isinstance(self.background, LifeTable) else None

    @property
    def life_table_columns(self) -> list[str]:
        """The columns that any life table reads."""
        return [] if self.life_table is None else columns_read(self.life_table)

    @property
    def sums(self) -> list[Terms]:
        """Every right-hand side: that of each part, and those that define neighbours."""
        return [*self.parts.values(), *(x for sums in self.neighbours.values() for x in sums)]

    @property
    def covariates(self) -> list[Expression]:
        """Every factor and offset, and the columns that stratify the neighbours."""
        near = [name for sums in self.neighbours.values() for x in sums for name in x.strata]
        every = [x for terms in self.sums for x in terms.expressions]
        return list(dict.fromkeys([*every, *map(Expression.column, near)]))

    @property
    def needed(self) -> list[Expression]:
        """The values without which a row is dropped."""
        columns = map(Expression.column, [*self.strata, *self.life_table_columns])
        return [*self.covariates, *columns, *self.required]

    def cautions(self, available: pd.Index) -> list[str]:
        """List warnings about what the formulas say but may not mean.

        Args:
            available: The table's column names.

        Returns:
            The text of each warning, once.
        """
        found = [caution for terms in self.sums for caution in terms.cautions]
        misspelt = (
            name for terms in self.sums for name in terms.removed_absent if name not in available
        )
        found += [f"- {x} removes nothing: no column has that exact name." for x in misspelt]
        found += [x.caution for x in (*self.response.expressions, *self.covariates)]
        return list(filter(None, dict.fromkeys(found)))

    def background_in(self, available: Iterable[str]) -> Expression | None:
        """Read `background` as the name of a column, or failing that as an expression.

        So a column's name need not be in backticks when it stands alone.

        Args:
            available: The table's column names.

        Returns:
            The expression of the background hazard, or `None` if the model has no such column.
        """
        if not isinstance(self.background, str):
            return None
        if not positions_of(self.background, pd.Index(list(available))):
            try:
                return Expression.parse(self.background, is_trusted(self.background))
            except DataError:
                pass  # then it is a misspelt column
        return Expression.column(str(self.background))

    def columns(self, available: pd.Index) -> list[str]:
        """List the columns that the covariates read.

        Args:
            available: The table's column names.

        Returns:
            Each name once, whether or not the table has that column.
        """
        return _columns(self.covariates, available)

    def other_columns(self, available: pd.Index) -> list[str]:
        """List the columns that the response, the background, the strata and any frailty read.

        Args:
            available: The table's column names.

        Returns:
            The names, whether or not the table has those columns.
        """
        background = filter(None, [self.background_in(available)])
        strata = dict.fromkeys([*self.strata, *(x for y in self.parts.values() for x in y.strata)])
        grouping = [*strata, *filter(None, [self.group])]
        return [*_columns([*self.response.expressions, *background], available), *grouping]

    def without(self, columns: Collection[str], available: pd.Index) -> "Layout":
        """Remove every term and offset that reads one of some columns.

        Args:
            columns: The columns to do without.
            available: The table's column names.

        Returns:
            The smaller layout. It still drops the rows in which another covariate is missing.
        """

        def kept(terms: Terms) -> bool:
            return not set(terms.columns(available)) & set(columns)

        parts = {
            part: Terms(
                tuple(term for term in terms.terms if kept(Terms((term,)))),
                tuple(offset for offset in terms.offsets if kept(Terms((), (offset,)))),
                has_baseline=terms.has_baseline,
            )
            for part, terms in self.parts.items()
        }
        required = list(self.required)
        for expression in self.covariates:
            read = columns_in(expression, available)
            if set(read).isdisjoint(columns):
                required.append(expression)
            elif not deals_with_blanks(expression.tree):
                required += [Expression.column(name) for name in read if name not in columns]
        return replace(self, parts=parts, required=tuple(required))


def _columns(expressions: Iterable[Expression], available: pd.Index) -> list[str]:
    """List the columns that some expressions read, each once."""
    return list(dict.fromkeys(name for x in expressions for name in columns_in(x, available)))
