"""The options that a fit, a grid and a study's models share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxcure.data.cohort import Grouping
from jaxcure.designs.base import Design, Weights
from jaxcure.kernels.penalties import Firth, Penalty, Ridge
from jaxcure.models.penalties import NAMED_PENALTIES, SelectingPenalty

PenaltyOption = Ridge | SelectingPenalty | str | None


class FitOptions(NamedTuple):
    """The options that decide what is estimated. `Estimator.fit` documents each."""

    weights: Weights = None
    id: str | None = None
    cluster: str | None = None
    design: Design | None = None
    variance: str | None = None
    solver: str = "newton"
    max_steps: int | None = None
    penalty: PenaltyOption = None

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> "FitOptions":
        """Pick these options out of a fit's arguments, and ignore any others."""
        return cls(**{name: x for name, x in options.items() if name in cls._fields})

    @property
    def grouping(self) -> Grouping:
        """The columns that name subjects and clusters."""
        return Grouping(self.id, self.cluster)

    @property
    def columns(self) -> list[str]:
        """The columns that the options name."""
        named = [x for x in (self.weights, self.id, self.cluster) if isinstance(x, str)]
        return [*named, *(self.design.columns_read() if isinstance(self.design, Design) else ())]

    @property
    def penalised(self) -> Penalty | SelectingPenalty | None:
        """The `penalty` option, checked and as an instance."""
        if isinstance(self.penalty, Ridge | SelectingPenalty | None):
            return self.penalty
        if isinstance(self.penalty, str) and self.penalty in NAMED_PENALTIES:
            return NAMED_PENALTIES[self.penalty]()  # which is then refused for lack of a strength
        if not isinstance(self.penalty, str) or self.penalty not in ("firth", "ridge"):
            raise ValueError(
                "penalty must be 'firth', 'ridge' or Ridge(strength), or one that selects such as "
                f"Lasso(strength); got {self.penalty!r}."
            )
        return Firth() if self.penalty == "firth" else Ridge()
