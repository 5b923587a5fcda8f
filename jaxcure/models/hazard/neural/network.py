"""The option `network`, which says what network is trained and how."""

import math
from numbers import Real
from typing import Any

import equinox as eqx
import jax

from jaxcure.data.formula import Terms, parse_formula
from jaxcure.options import whole_number
from jaxcure.storage.options import stored

# A saved fit states these too, so they also bound the work that a file can ask for.
_MOST = {"width": 1024, "depth": 16, "members": 1000, "max_epochs": 100_000}
_USUAL_WIDTH = 16
_USUAL_DEPTH = 2


@stored("Network", "width depth members learning_rate max_epochs", later="module")
class Network(eqx.Module):
    """The network behind each `network(x1, x2)` term of a model, and how it is trained.

    The term is the mean of an ensemble. Each member is a linear function of the standardised
    inputs plus a network. It is trained on a random half of the subjects, and stopped early on the
    other half. The members' spread gives the intervals of predictions.

    Args:
        width: The units in each hidden layer. The default is 16.
        depth: The number of hidden layers. The default is 2.
        members: The size of the ensemble. With under 20, the intervals tend to be too short.
        learning_rate: That of the optimiser, which is AdamW.
        max_epochs: A member that is still improving after so many epochs has not converged.
        module: Your own equinox module, in place of `width` and `depth`. It maps one row's inputs
            to one number, and every member starts from its weights.

    Raises:
        ValueError: An option is out of range, or `module` is not an equinox module with weights.

    Example:
        >>> formula = "Surv(time, event) ~ network(stage, age_months)"
        >>> jc.MixtureCure(formula, network=jc.Network(width=32, depth=3)).network.members
        20
    """

    width: int | None = eqx.field(static=True)
    depth: int | None = eqx.field(static=True)
    members: int = eqx.field(static=True)
    learning_rate: float = eqx.field(static=True)
    max_epochs: int = eqx.field(static=True)
    module: Any

    def __init__(
        self,
        width: int | None = None,
        depth: int | None = None,
        *,
        members: int = 20,
        learning_rate: float = 0.02,
        max_epochs: int = 1000,
        module: eqx.Module | None = None,
    ) -> None:
        if module is None:
            self.width = _count("width", _USUAL_WIDTH if width is None else width, 1)
            self.depth = _count("depth", _USUAL_DEPTH if depth is None else depth, 1)
        else:
            _check_module(module)
            if width is not None or depth is not None:
                raise ValueError("Your own module has its own shape, and takes no width or depth.")
            self.width = None
            self.depth = None
        is_number = isinstance(learning_rate, Real) and not isinstance(learning_rate, bool)
        if not (is_number and 0 < learning_rate < math.inf):
            raise ValueError(f"learning_rate must be a positive number; got {learning_rate!r}.")
        self.members = _count("members", members, 2)
        self.learning_rate = float(learning_rate)
        self.max_epochs = _count("max_epochs", max_epochs, 1)
        self.module = module

    def __str__(self) -> str:
        if self.module is not None:
            return f"{self.members} of your own {type(self.module).__name__}"
        return f"{self.members} networks of width {self.width} and depth {self.depth}"


def _count(name: str, value: Any, least: int) -> int:
    if (count := whole_number(name, value, least)) > _MOST[name]:
        raise ValueError(f"{name} must be at most {_MOST[name]:,}; got {count:,}.")
    return count


def _check_module(module: Any) -> None:
    if not (isinstance(module, eqx.Module) and callable(module)):
        raise ValueError(
            "network must be Network(...), or an equinox module that can be called; got "
            f"{type(module).__name__}."
        )
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(module))):
        raise ValueError(f"{type(module).__name__} has no arrays of floats, so nothing to train.")


def resolve_network(network: Any, formula: str, terms: str | None = None) -> Network | None:
    """Check the `network` option. It is `None` exactly when no formula has a `network()` term."""
    sums = [parse_formula(formula)[1], *([] if terms is None else [Terms.parse(terms)])]
    if not any(x.networks for x in sums):
        if network is not None:
            raise ValueError("network needs a term that uses it, as in '~ arm + network(x1, x2)'.")
        return None
    if network is None:
        return Network()
    return network if isinstance(network, Network) else Network(module=network)
