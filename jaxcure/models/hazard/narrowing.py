"""How an option, such as a frailty or Efron's ties, narrows what a hazard model supports."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from jaxcure.models.support import Support


@dataclass(frozen=True)
class Limits:
    """The features that a model supports under an option, and why it refuses the rest.

    Only what is listed is kept, so a new feature is refused until it is known to suit the option.

    Args:
        subject: How a refusal names the model, as in `"A model with a frailty"`.
        features: Those that it keeps, if it has them without the option.
        routines: Likewise, the routines that work unchanged.
        reasons: For each feature or routine that is lost, the words that follow "takes no".
        other_options: The same words for each option of the model that clashes with this one.
        remedy: A sentence to end each refusal of a feature or routine.
    """

    subject: str
    features: Collection[str]
    routines: Collection[str] = ()
    reasons: Mapping[str, str] = field(default_factory=dict)
    other_options: Mapping[str, str] = field(default_factory=dict)
    remedy: str = ""

    def refusal(self, name: str) -> str:
        """Word the refusal of a feature or a routine."""
        return f"{self.subject} takes no {self.reasons[name]} {self.remedy}".rstrip()

    def narrow(
        self, support: Support, routines: Mapping[str, Callable[..., Any]], **classes: Any
    ) -> Support:
        """Narrow the declaration of the model without the option.

        Args:
            support: That declaration.
            routines: The option's own.
            **classes: Its `curves` and its `diagnosis`, where they differ.
        """
        kept = {name: x for name, x in support.routines.items() if name in self.routines}
        return replace(
            support,
            features=set(self.features) & set(support.features),
            routines={**kept, **routines},
            refusals={**support.refusals, **{name: self.refusal(name) for name in self.reasons}},
            **classes,
        )

    def refuse_other_options(self, model: Any) -> None:
        """Refuse a model that also has an option that clashes. Not every model has each of them."""
        for name, reason in self.other_options.items():
            if getattr(model, name, None) is not None:
                raise ValueError(f"{self.subject} takes no {reason}")
