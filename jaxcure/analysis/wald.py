"""Wald tests of whole terms, of contrasts, and of equal slopes across horizons."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from jaxcure.data.cohort import names_of
from jaxcure.data.levels import fitted_term_name
from jaxcure.data.messages import quoted
from jaxcure.results.coefficients import CoefficientTable
from jaxcure.results.tables import coefficient_table
from jaxcure.results.variance_terms import is_variance

Contrasts: TypeAlias = Mapping[Any, float] | list[Mapping[Any, float]] | ArrayLike

# Of a correlation matrix. Below it a contrast repeats the others.
_REPEATED = 1e-10
# A difference with this little of the estimates' variance is nil, as between horizons with no row
# ending between them.
_NIL = 1e-9
_EXAMPLE = "{'C(stage)[T.4]': 1, 'C(stage)[T.3]': -1}"
_ON_A_BOUNDARY = "A variance of 0 is on a boundary, so test it by the likelihood ratio."


def wald_by_term(coefficients: CoefficientTable, part: str | None) -> pd.DataFrame:
    """Test each term of the formula within each part, and across the parts that share it."""
    coefficients.require_errors()
    labels = pd.DataFrame({"part": coefficients.parts, "term": coefficients.factors})
    labels = labels[(labels["part"] != "baseline") & (labels["term"] != "Intercept")]
    labels = labels[~is_variance(labels)]  # whose null value is on a boundary
    if part is not None:
        labels = labels[labels["part"] == _checked_part(coefficients, part)]
    groups = [(*key, rows.index) for key, rows in labels.groupby(["part", "term"], sort=False)]
    by_term = labels.groupby("term", sort=False)
    groups += [("all", key, rows.index) for key, rows in by_term if rows["part"].nunique() > 1]
    units = np.eye(len(coefficients.terms))
    rows = [(part, term, *_joint_test(coefficients, units[k])) for part, term, k in groups]
    return pd.DataFrame(rows, columns=["part", "term", "statistic", "df", "p_value"])


def tested_positions(
    parts: Sequence[str], factors: Sequence[str], term: str, part: str | None
) -> np.ndarray:
    """Find the coefficients of one term of the formula, in one part or in all."""
    inside = np.array([part in (None, x) for x in parts], bool)
    if not inside.any():
        raise ValueError(f"part must be one of {quoted(dict.fromkeys(parts))}; got {part!r}.")
    spelt = "".join(str(term).split())
    found = np.flatnonzero(inside & ["".join(x.split()) == spelt for x in factors])
    if not len(found):
        known = dict.fromkeys(np.array(factors, object)[inside])
        raise ValueError(f"The model has no term {term!r} to test. It has {quoted(known)}.")
    if is_variance(pd.DataFrame({"part": parts, "term": factors}))[found].any():
        raise ValueError(_ON_A_BOUNDARY)
    return found


def wald_of_contrasts(
    coefficients: CoefficientTable, contrasts: Contrasts, part: str | None
) -> pd.DataFrame:
    """Test that some contrasts are all zero."""
    found = _joint_test(coefficients, _contrast_matrix(coefficients, contrasts, part))
    return pd.DataFrame([found], columns=["statistic", "df", "p_value"])


def estimate_contrasts(
    coefficients: CoefficientTable, contrasts: Contrasts, part: str | None, level: float
) -> pd.DataFrame:
    """Estimate each contrast, with its own test and interval."""
    matrix = _contrast_matrix(coefficients, contrasts, part)
    variances = np.array([_moments(coefficients, row[None])[1].item() for row in matrix])
    notes = np.where(np.isfinite(variances), "", "has a term that did not converge")
    labels = pd.DataFrame({"contrast": [_in_words(coefficients, row) for row in matrix]})
    estimates = matrix @ coefficients.estimates
    return coefficient_table(labels, estimates, np.sqrt(variances), notes, level)


def _moments(coefficients: CoefficientTable, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give some contrasts' estimates and covariance, which is infinite if a term is at fault."""
    used = matrix.any(axis=0)
    values = matrix @ coefficients.estimates
    matrix = matrix[:, used]
    if any(np.array(coefficients.notes, object)[used]):
        return values, np.full((len(values),) * 2, np.inf)
    return values, matrix @ coefficients.covariance[np.ix_(used, used)] @ matrix.T


def _joint_test(coefficients: CoefficientTable, matrix: np.ndarray) -> tuple[float, int, float]:
    """Give the statistic, degrees of freedom and p-value of the test that all rows are zero."""
    values, covariance = _moments(coefficients, matrix)
    if not np.isfinite(covariance).all():
        return math.nan, len(values), math.nan
    errors = np.sqrt(np.diagonal(covariance))
    spreads, axes = np.linalg.eigh(covariance / errors / errors[:, None])
    kept = spreads > _REPEATED
    if kept.sum() < (df := int(np.linalg.matrix_rank(matrix))):
        return math.nan, df, math.nan  # as when there are too few clusters
    statistic = float(np.sum((values / errors @ axes)[kept] ** 2 / spreads[kept]))
    return statistic, int(kept.sum()), float(chdtrc(kept.sum(), statistic))


def _checked_part(coefficients: CoefficientTable, part: str) -> str:
    if part not in coefficients.parts:
        raise ValueError(
            f"part must be one of {quoted(dict.fromkeys(coefficients.parts))}; got {part!r}."
        )
    return part


def _contrast_matrix(
    coefficients: CoefficientTable, contrasts: Any, part: str | None
) -> np.ndarray:
    """Read contrasts as a matrix, with a column for each coefficient."""
    coefficients.require_errors()
    names = names_of(coefficients.labels)
    listed = [contrasts] if isinstance(contrasts, Mapping) else contrasts
    part = None if part is None else _checked_part(coefficients, part)
    if isinstance(listed, list | tuple) and all(isinstance(x, Mapping) for x in listed):
        matrix = np.zeros((len(listed), len(names)))
        for row, weights in zip(matrix, listed, strict=True):
            for term, weight in weights.items():
                row[_position(names, term, part)] += weight if isinstance(weight, Real) else np.nan
    else:
        matrix = np.atleast_2d(np.asarray(listed))
        if part is not None:
            raise ValueError("A matrix has a column for every row of tidy(), and takes no part.")
    shaped = matrix.dtype.kind in "fiu" and matrix.shape[1:] == (len(names),) and len(matrix)
    if not (shaped and np.isfinite(matrix).all() and matrix.any(axis=1).all()):
        raise ValueError(
            f"A contrast is a dict such as {_EXAMPLE}, or {len(names)} numbers, and not all zero."
        )
    if matrix[:, is_variance(coefficients.labels)].any():
        raise ValueError(_ON_A_BOUNDARY)
    return matrix.astype(float)


def _position(names: Sequence[tuple[str, str]], term: Any, part: str | None) -> int:
    part, term = term if isinstance(term, tuple) and len(term) == 2 else (part, term)
    known_as = fitted_term_name(term, [name for _, name in names])
    found = [k for k, name in enumerate(names) if name[1] == known_as and part in (None, name[0])]
    if len(found) > 1:
        raise ValueError(
            f"{term!r} is in {' and '.join(names[k][0] for k in found)}. Give part, or write the "
            f"key as {names[found[0]]!r}."
        )
    if not found:
        known = ", ".join(map(repr, dict.fromkeys(x for p, x in names if part in (None, p))))
        raise ValueError(f"The {part or 'fit'} has no term {term!r}. It has {known}.")
    return found[0]


def _in_words(coefficients: CoefficientTable, weights: np.ndarray) -> str:
    names = names_of(coefficients.labels)
    pairs = sorted(zip(weights, names, strict=True), key=lambda pair: pair[0] < 0)
    words = (
        f"{'-' if x < 0 else '+'} {f'{abs(x):g} ' * (abs(x) != 1).item()}{part} {term}"
        for x, (part, term) in pairs
        if x
    )
    return " ".join(words).removeprefix("+ ")


def equal_slopes(coefficients: CoefficientTable) -> pd.DataFrame:
    """Test that the slopes are the same at every horizon (Chang and Wang 2006, section 4)."""
    count = len(set(coefficients.further.get("horizon", ())))
    if count < 2:
        raise ValueError("equal_slopes needs a CumulativeIncidence fit with two or more horizons.")
    names = list(dict.fromkeys(coefficients.terms))
    slopes = [term for term in names if term != "Intercept"]
    if not slopes or slopes == names:
        raise ValueError("equal_slopes needs a model with an intercept and at least one slope.")
    if not coefficients.converged:
        raise ValueError(f"equal_slopes needs a fit that converged. {coefficients.diagnosis}")
    differences = len(slopes) * (count - 1)
    if coefficients.clusters is not None and coefficients.clusters <= differences + 1:
        raise ValueError(
            f"{coefficients.clusters} clusters are too few to give the covariance of {differences} "
            "differences between horizons. Fit fewer horizons or terms."
        )
    covariance = coefficients.covariance
    rows = []
    for name, terms in [*((term, [term]) for term in slopes), ("all", slopes)]:
        chosen = np.eye(len(names))[np.isin(names, terms)]
        contrast = np.kron(np.diff(np.eye(count), axis=0), chosen)
        # In units of the estimates' own errors, so that no unit of a covariate hides a direction.
        picks = np.kron(np.eye(count)[1:], chosen)
        same_horizon = np.kron(np.eye(count - 1), np.ones((len(terms), len(terms))))
        root = np.linalg.cholesky(picks @ covariance @ picks.T * same_horizon)
        contrast = np.linalg.solve(root, contrast)
        values, vectors = np.linalg.eigh(contrast @ covariance @ contrast.T)
        kept = values > _NIL
        if not kept.any():
            raise ValueError("The horizons give the same fit, since no event lies between them.")
        changes = (contrast @ coefficients.estimates @ vectors)[kept]
        statistic = float(np.sum(changes**2 / values[kept]))
        df = int(kept.sum())
        rows.append((name, statistic, df, chdtrc(df, statistic)))
    return pd.DataFrame(rows, columns=["term", "statistic", "df", "p_value"])
