"""A model's formulas, parsed: the response, and the terms of each part."""

import ast
import re
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxcure.data.algebra import ONE, expand, is_literal, outermost_tilde
from jaxcure.data.expressions.names import columns_in
from jaxcure.data.expressions.syntax import Expression, dotted_name, is_trusted, made_from, unquoted
from jaxcure.data.response import Response
from jaxcure.errors import DataError

_EXAMPLE = "'Surv(time, event) ~ treatment + age'"
_MAX_CHARACTERS = 1_000_000


def expression_of(factor: Factor) -> Expression:
    """Return a factor's expression, whether the factor is computed or is a plain column."""
    return factor.expr if isinstance(factor.expr, Expression) else Expression.column(factor.expr)


def _special_call(factor: Factor, *functions: str) -> ast.Call | None:
    """Return the factor's call, if the whole factor is a call of one of `functions`."""
    return factor.expr.call_of(*functions) if isinstance(factor.expr, Expression) else None


def _named_columns(factor: Factor, call: ast.Call) -> list[str]:
    """Return the columns named in `strata()` or `cluster()`, taking `factor(site)` as `site`."""
    arguments = [expression_of(factor).part(argument) for argument in call.args]
    wrapped = [x.call_of("C", "factor", "as.factor") for x in arguments]
    names = [
        dotted_name(inner.args[0] if inner and len(inner.args) == 1 else argument.tree)
        for argument, inner in zip(arguments, wrapped, strict=True)
    ]
    if call.keywords or not names or None in names:
        raise DataError(f"{factor.expr} takes the names of columns. Make that one a column.")
    return [unquoted(str(name)) for name in names]


@dataclass(frozen=True)
class Terms:
    """The parsed right-hand side of one part of a model. Make one with `Terms.parse`.

    Args:
        terms: The terms, as formulaic's objects, by degree and then in the order written. The
            intercept is one of them, unless the formula removes it.
        offsets: The argument of each `offset()`.
        strata: The columns named in `strata()`.
        clusters: The columns named in `cluster()`. A fit takes one at most.
        cautions: Warnings about text that may not mean what it seems to, such as `x^2`.
        removed_absent: The columns that the formula removes with `-` although they were not in it.
        has_baseline: Whether a baseline takes the intercept's place even in the part `incidence`,
            as it does in every other.

    Example:
        >>> from jaxcure.extend import Terms
        >>> terms = Terms.parse("stage + log(age_months) + strata(study)")
        >>> str(terms), terms.strata
        ('stage + log(age_months)', ('study',))
    """

    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...] = ()
    strata: tuple[str, ...] = ()
    clusters: tuple[str, ...] = ()
    cautions: tuple[str, ...] = field(default=(), compare=False)
    removed_absent: tuple[str, ...] = field(default=(), compare=False)
    has_baseline: bool = False

    @classmethod
    def parse(cls, text: str) -> "Terms":
        """Parse the right-hand side of a formula, without evaluating any of it.

        Args:
            text: A sum of terms such as `"treatment + age"`, with or without a leading `~`.

        Returns:
            The terms, with the offsets, strata and clusters set apart.

        Raises:
            DataError: `text` is not a string, or cannot be read as one sum of terms.

        Example:
            >>> from jaxcure.extend import Terms
            >>> str(Terms.parse("stage * study"))
            'stage + study + stage:study'
        """
        if not isinstance(text, str):
            raise DataError(f"Terms must be a string such as 'treatment + age'; got {text!r}.")
        return _parse_terms(text)

    @property
    def has_intercept(self) -> bool:
        """Whether the intercept is among the terms."""
        return ONE in self.terms

    @property
    def networks(self) -> tuple[Term, ...]:
        """The terms that call `network()`."""
        return tuple(t for t in self.terms if any(_special_call(x, "network") for x in t.factors))

    def with_intercept(self) -> "Terms":
        """Add the intercept, if the formula removed it.

        Returns:
            The same terms, with an intercept.

        Example:
            >>> from jaxcure.extend import Terms
            >>> Terms.parse("0 + stage").with_intercept().has_intercept
            True
        """
        return self if self.has_intercept else replace(self, terms=(ONE, *self.terms))

    @property
    def factors(self) -> list[Factor]:
        """The distinct variables that the terms multiply together, numeric or categorical."""
        every = dict.fromkeys(factor for term in self.terms for factor in term.factors)
        return [factor for factor in every if not is_literal(factor)]

    @property
    def expressions(self) -> list[Expression]:
        """The expressions of the factors, followed by those of the offsets."""
        return list(self._expressions)

    @cached_property  # there may be tens of thousands
    def _expressions(self) -> tuple[Expression, ...]:
        return (*map(expression_of, self.factors), *self.offsets)

    def columns(self, available: pd.Index) -> list[str]:
        """List the columns that the factors and offsets read.

        Args:
            available: The table's column names. They decide whether a name such as `ph.ecog`
                is a column.

        Returns:
            A name for each use of a column, whether or not the table has that column.

        Example:
            >>> from jaxcure.extend import Terms
            >>> Terms.parse("stage + log(age_months)").columns(data.columns)
            ['stage', 'age_months']
        """
        return [name for x in self.expressions for name in columns_in(x, available)]

    def __str__(self) -> str:
        words = [str(term) for term in self.terms if term != ONE]
        words += [f"offset({offset})" for offset in self.offsets]
        return " + ".join((words or ["1"]) if self.has_intercept else ["0", *words])


@lru_cache(maxsize=256, typed=True)  # a model asks for its terms many times
def _parse_terms(text: str) -> Terms:
    """Expand a right-hand side, and set apart its offsets, strata and clusters."""
    if len(text) > _MAX_CHARACTERS:
        raise DataError(f"The terms have over {_MAX_CHARACTERS:,} characters: {text[:60]!r}...")
    try:
        expansion = expand(made_from(text.strip().removeprefix("~"), text))
    except DataError as error:
        if str(error).startswith(("'~'", "'|'")):
            raise DataError(f"The terms {text!r} must be one sum, without '~' or '|'.") from None
        reason = str(error).removesuffix(".")
        raise DataError(f"The terms {text[:500]!r} cannot be read: {reason}.") from None
    if any(
        _special_call(factor, "offset") for term in expansion.removed for factor in term.factors
    ):
        raise DataError(f"In {text!r}, write + offset(-x) to subtract an offset.")
    terms = []
    offsets = []
    strata = []
    clusters = []
    for term in expansion.terms:
        alone = len(term.factors) == 1
        for factor in term.factors:
            if call := _special_call(factor, "offset"):
                if not alone or len(call.args) != 1 or call.keywords:
                    raise DataError(
                        f"In '{term}': an offset takes one argument and cannot interact."
                    )
                offsets.append(expression_of(factor).part(call.args[0]))
            elif call := _special_call(factor, "cluster"):
                if not alone:
                    raise DataError(f"In '{term}': cluster() cannot interact.")
                clusters += _named_columns(factor, call)
            elif call := _special_call(factor, "strata"):
                strata += _named_columns(factor, call)
        if not all(_special_call(x, "offset", "cluster", "strata") for x in term.factors):
            terms.append(term)
    return Terms(
        terms=tuple(terms),
        offsets=tuple(offsets),
        strata=tuple(dict.fromkeys(strata)),
        clusters=tuple(clusters),
        cautions=tuple(expansion.cautions),
        removed_absent=tuple(
            x.expr for x in expansion.removed_absent if x.eval_method is Factor.EvalMethod.LOOKUP
        ),
    )


def parse_formula(formula: str) -> tuple[Response, Terms]:
    """Parse a model's formula, without evaluating any of it.

    Args:
        formula: A response and terms, such as `"Surv(time, event) ~ treatment + age"`.

    Returns:
        The `Response` and the `Terms`.

    Raises:
        DataError: The formula does not start with `Surv(...)` or `Interval(...)`, or cannot be
            read.

    Example:
        >>> from jaxcure.extend import parse_formula
        >>> response, terms = parse_formula("Surv(time, event) ~ stage + study")
        >>> str(response), str(terms)
        ('Surv(time, event)', 'stage + study')
    """
    tilde = _tilde(formula) if isinstance(formula, str) else None
    if tilde is None or not re.search(r"(Surv|Interval)\s*\(", formula[:tilde]):
        raise DataError(
            f"The formula {formula!r} must start with a response, as in {_EXAMPLE}. The others are "
            "Surv(entry, time, event), Interval(left, right) and Interval(entry, left, right)."
        )
    response = _parse_response(formula[:tilde], is_trusted(formula))
    return response, Terms.parse(made_from(formula[tilde + 1 :], formula))


_tilde = lru_cache(maxsize=256)(outermost_tilde)


@lru_cache(maxsize=256)  # a model asks for its response many times
def _parse_response(text: str, trusted: bool) -> Response:
    return Response.of(Expression.parse(text.strip().removeprefix("survival::"), trusted))
