"""The penalties that select terms, as a user states them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from jaxcure.fit.fit import Fit, state_of
from jaxcure.kernels.transforms import checked_parameter
from jaxcure.options import one_of
from jaxcure.storage.options import stored

PENALISED_PARTS = ("incidence", "latency")
_OPTIONS = "unpenalised weights group start"


@dataclass(frozen=True, repr=False)
class SelectingPenalty:
    """What the lasso, the elastic net, SCAD and MCP share. `Lasso` documents the options."""

    strength: Any = None
    _: KW_ONLY
    unpenalised: Any = ()
    weights: Any = None
    group: Any = True
    start: Any = None

    # The argument that a subclass adds.
    shape_argument: ClassVar[str] = ""

    def __post_init__(self) -> None:
        weights = self.weights
        if isinstance(weights, Fit):
            weights = _adaptive_weights(weights, self.group is True)
        if not isinstance(self.group, bool | Mapping):
            raise ValueError(f"group must be True, False or labels by part; got {self.group!r}.")
        checked = {
            "strength": _strength(self.strength),
            "unpenalised": _names(self.unpenalised),
            "weights": _numbers("weights", weights, "zero or more", lambda x: x >= 0),
            "start": _numbers("start", self.start, "finite", math.isfinite),
            "group": self.group if isinstance(self.group, bool) else _labels(self.group),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _family(self) -> tuple[Any, Any, Any]:
        """Give the mix, the knee and the concavity, as `SparsePenalty` defines them."""
        return 1.0, 0.0, 0.0

    def __repr__(self) -> str:
        def short(value: Any) -> str:
            if isinstance(value, Mapping):
                return "{" + ", ".join(f"{k!r}: {short(x)}" for k, x in value.items()) + "}"
            return f"{value:.4g}" if isinstance(value, float) else repr(value)

        words = [short(self.strength)] * (self.strength is not None)
        if name := self.shape_argument:
            words.append(f"{name}={short(getattr(self, name))}")
        words += [f"unpenalised={short(self.unpenalised)}"] * bool(self.unpenalised)
        words += ["weights=..."] * (self.weights is not None)
        words += ["group=False"] * (self.group is False)
        return f"{type(self).__name__}({', '.join(words)})"


@stored("Lasso", f"strength {_OPTIONS}")
@dataclass(frozen=True, repr=False)
class Lasso(SelectingPenalty):
    """The lasso penalty, which sets some coefficients to exactly zero (Tibshirani 1997).

    A fit minimises `-loglik / n + strength * sum(abs(c))`, where `c` are the coefficients of the
    incidence and latency columns, standardised with divisor n. That is glmnet's scale. Intercepts
    and the baseline are free.

    Args:
        strength: A number, or one for each part, as `{"incidence": 0.05, "latency": 0.1}`. For
            `model.path` leave it out, or give the parts' strengths to fix their ratio.
        unpenalised: Terms that always stay in the model, as `["arm"]` or `{"latency": ["arm"]}`.
        weights: Multiples of the strength, as `{"age": 2}` or `{"latency": {"age": 2}}`; or for a
            part, one number for each of its rows in `tidy()`. An infinite one leaves the term out.
            A `Fit` gives the adaptive weights: one over each standardised estimate (Zou 2006).
        group: Whether a term's columns, such as a factor's, are kept or dropped together, whichever
            level is the reference. It may also give, by part, a group's label for each column.
        start: Coefficients to start from, written like `weights`. A mixture or a concave penalty
            can have several minima. By default the fit comes down to its strength from all zeros.

    Raises:
        ValueError: An option is not valid.

    Example:
        >>> model = jc.Transformation("Surv(time, event) ~ unfavourable_central + study")
        >>> model.fit(data, penalty=jc.Lasso(0.03)).tidy()["estimate"].round(1).tolist()
        [1.3, 0.0]
    """


@stored("ElasticNet", f"strength mix {_OPTIONS}")
@dataclass(frozen=True, repr=False)
class ElasticNet(SelectingPenalty):
    """The elastic net, which selects as the lasso does but keeps correlated terms together.

    Its penalty is `mix * abs(c) + (1 - mix) * c**2 / 2` (Zou and Hastie 2005).

    Args:
        strength: As for `Lasso`.
        mix: The lasso's share, above 0 and at most 1. It is glmnet's `alpha`.
        unpenalised: As for `Lasso`.
        weights: As for `Lasso`. They multiply both shares.
        group: As for `Lasso`.
        start: As for `Lasso`.

    Raises:
        ValueError: An option is not valid.

    Example:
        >>> jc.ElasticNet(0.05, mix=0.8)
        ElasticNet(0.05, mix=0.8)
    """

    mix: Any = 0.5

    shape_argument: ClassVar[str] = "mix"

    def __post_init__(self) -> None:
        super().__post_init__()
        mix = checked_parameter("mix", self.mix)
        if isinstance(mix, float) and not 0 < mix <= 1:
            raise ValueError(f"mix must be above 0 and at most 1; got {mix!r}. For 0, use Ridge.")
        object.__setattr__(self, "mix", mix)

    def _family(self) -> tuple[Any, Any, Any]:
        return self.mix, 0.0, 0.0


@dataclass(frozen=True, repr=False)
class _ConcavePenalty(SelectingPenalty):
    """A penalty whose slope falls from the lasso's at `knee` strengths to zero at `gamma`."""

    gamma: Any = None

    knee: ClassVar[float]
    shape_argument: ClassVar[str] = "gamma"

    def __post_init__(self) -> None:
        super().__post_init__()
        gamma = checked_parameter("gamma", self.gamma)
        if isinstance(gamma, float) and gamma <= self.knee + 1:
            raise ValueError(f"gamma must be above {self.knee + 1:g}; got {gamma!r}.")
        object.__setattr__(self, "gamma", gamma)

    def _family(self) -> tuple[Any, Any, Any]:
        return 1.0, self.knee, 1 / (self.gamma - self.knee)


@stored("SCAD", f"strength gamma {_OPTIONS}")
@dataclass(frozen=True, repr=False)
class SCAD(_ConcavePenalty):
    """The smoothly clipped absolute deviation, which spares large coefficients (Fan and Li 2001).

    It is the lasso up to a standardised coefficient of `strength`, and level past `gamma` times it.

    Args:
        strength: As for `Lasso`.
        gamma: Above 2. The larger it is, the nearer this is to the lasso.
        unpenalised: As for `Lasso`.
        weights: As for `Lasso`.
        group: As for `Lasso`.
        start: As for `Lasso`.

    Raises:
        ValueError: An option is not valid.

    Example:
        >>> jc.SCAD(0.05, unpenalised=["arm"])
        SCAD(0.05, gamma=3.7, unpenalised=('arm',))
    """

    gamma: Any = 3.7

    knee: ClassVar[float] = 1.0


@stored("MCP", f"strength gamma {_OPTIONS}")
@dataclass(frozen=True, repr=False)
class MCP(_ConcavePenalty):
    """The minimax concave penalty, which spares large coefficients (Zhang 2010).

    Its slope falls evenly from the lasso's at zero, to nothing at `gamma * strength`.

    Args:
        strength: As for `Lasso`.
        gamma: Above 1. The larger it is, the nearer this is to the lasso.
        unpenalised: As for `Lasso`.
        weights: As for `Lasso`.
        group: As for `Lasso`.
        start: As for `Lasso`.

    Raises:
        ValueError: An option is not valid.

    Example:
        >>> jc.MCP(0.05)
        MCP(0.05, gamma=3)
    """

    gamma: Any = 3.0

    knee: ClassVar[float] = 0.0


NAMED_PENALTIES = {"lasso": Lasso, "elastic-net": ElasticNet, "scad": SCAD, "mcp": MCP}


def _by_part(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    return {one_of(f"A part in {name}", part, PENALISED_PARTS): x for part, x in given.items()}


def _strength(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {k: checked_parameter("strength", x) for k, x in _by_part("strength", given).items()}
    return None if given is None else checked_parameter("strength", given)


def _names(given: Any) -> Any:
    """Check some terms, or some for each part."""
    if isinstance(given, Mapping):
        return {part: _names(names) for part, names in _by_part("unpenalised", given).items()}
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"unpenalised must name terms, as ['arm', 'age']; got {given!r}.")
    return tuple(names)


def _labels(given: Mapping[str, Sequence[Any]]) -> dict[str, tuple[str, ...]]:
    return {part: tuple(map(str, np.ravel(x))) for part, x in _by_part("group", given).items()}


def _numbers(name: str, given: Any, wanted: str, allowed: Callable[[float], bool]) -> Any:
    """Check numbers by term; or for each part, by term or by column."""

    def checked(value: Any) -> float:
        if not (isinstance(value, Real) and allowed(float(value))):
            raise ValueError(f"{name} must be numbers that are {wanted}; got {value!r}.")
        return float(value)

    def of_part(values: Any) -> Any:
        if hasattr(values, "items"):  # a pandas Series too
            return {str(term): checked(x) for term, x in values.items()}
        return tuple(map(checked, np.ravel(values).tolist()))

    if given is None:
        return None
    if not hasattr(given, "items"):
        raise ValueError(f"{name} must be a dict by term or by part; got {type(given).__name__}.")
    if all(isinstance(value, Real) for _, value in given.items()):
        return of_part(given)
    return {part: of_part(values) for part, values in _by_part(name, given).items()}


def _adaptive_weights(fit: Fit, grouped: bool) -> dict[str, dict[str, float]]:
    """Give each column one over the standard deviation of its term's share of a fit's predictor."""
    if not fit.converged:
        raise ValueError(f"Adaptive weights need a fit that converged; this is {fit.status!r}.")
    cohort = state_of(fit).cohort
    table = fit.tidy()
    weights: dict[str, dict[str, float]] = {}
    for part in (x for x in PENALISED_PARTS if x in cohort.encoders):
        encoder = cohort.encoders[part]
        estimates = table["estimate"][table["part"] == part].to_numpy()
        made_by = encoder.made_by
        members: dict[str, list[int]] = {}
        for k, name in enumerate(encoder.names):
            if name in made_by:
                members.setdefault(made_by[name] if grouped else name, []).append(k)
        weights[part] = {}
        for name, columns in members.items():
            share = cohort.arrays.design[part][:, columns] @ estimates[columns]
            size = np.sqrt(np.cov(share, aweights=cohort.weights, ddof=0))
            weights[part][name] = float(1 / size) if size > 0 else np.inf
    return weights
