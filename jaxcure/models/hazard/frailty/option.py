"""`Frailty`, the option that gives a model a shared frailty."""

from dataclasses import dataclass

from jaxcure.models.hazard.frailty.distributions import DISTRIBUTIONS
from jaxcure.options import one_of
from jaxcure.storage.options import stored


@stored("Frailty", "group distribution")
@dataclass(frozen=True)
class Frailty:
    """A shared frailty: a random factor on the hazard, which the rows of a group have in common.

    It is for `Transformation`, and for `MixtureCure`, where it acts on the hazard of the uncured.
    Its variance is estimated by marginal likelihood.

    Args:
        group: The column that names each row's group, such as its hospital or family.
        distribution: `"gamma"`, for a factor with mean 1 and the estimated variance; or `"normal"`,
            for one whose logarithm has mean 0 and that variance.

    Raises:
        ValueError: `group` is not the name of a column, or there is no such distribution.

    Example:
        >>> model = jc.Transformation("Surv(time, event) ~ stage", frailty=jc.Frailty("age_months"))
        >>> model.fit(data).tidy()["term"].tolist()
        ['stage', 'variance']
    """

    group: str
    distribution: str = "gamma"

    def __post_init__(self) -> None:
        if not isinstance(self.group, str) or not self.group:
            raise ValueError(f"A frailty's group must be the name of a column; got {self.group!r}.")
        one_of("A frailty's distribution", self.distribution, DISTRIBUTIONS)


def checked_frailty(frailty: Frailty | None) -> Frailty | None:
    """Check the `frailty` option of a model."""
    if not isinstance(frailty, Frailty | None):
        raise ValueError(f"frailty must be one such as Frailty('site', 'gamma'); got {frailty!r}.")
    return frailty
