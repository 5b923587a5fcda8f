"""A user's log-likelihood, maximised by an optax optimiser.

A small gradient does not tell a maximum from a saddle, a ridge or a coefficient on its way to
infinity. So the last step is Newton's, which judges the fit as it does any other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcure.kernels.loop import Proposal
from jaxcure.kernels.numerics import largest
from jaxcure.models.custom.objectives import UserLikelihood
from jaxcure.models.custom.parameters import flattened

NAMED_OPTIMISERS = ("newton", "lbfgs")
# With more parameters L-BFGS runs faster. It takes longer to compile, so small fits avoid it.
MOST_FOR_NEWTON = 500

# In one step of the solver, whose default limit suits Newton's method.
_UPDATES = 50
# Per event. From here one Newton step is usually the last.
_SMALL_GRADIENT = 1e-7
# Per event, over one step's updates. The optimiser has then got as near as it can.
_NO_GAIN = 1e-10
# An optimiser that the user did not ask for must not fail where Newton's method would succeed.
_DEFAULT_PATIENCE = 20
# Below any log-likelihood, so that the loop refuses no step: momentum may lead downhill.
_SEARCHING = -1e300
# Of rows times columns of the Hessian, at once. Narrower batches are slower.
_MOST_ENTRIES = 2**24


@dataclass(frozen=True)
class OwnOptimiser:
    """A user's optax optimiser. It is a function, so that a file only names it."""

    transformation: Any

    def __call__(self) -> Any:
        return self.transformation


def checked_optimiser(given: Any) -> str | OwnOptimiser | None:
    """Refuse anything but `None`, the name of a method, or an optax optimiser."""
    if isinstance(given, OwnOptimiser | None) or (
        isinstance(given, str) and given in NAMED_OPTIMISERS
    ):
        return given
    if isinstance(given, type) or not all(
        callable(getattr(given, name, None)) for name in ("init", "update")
    ):
        raise ValueError(
            "optimiser must be 'newton', 'lbfgs' or an optax optimiser, such as optax.adam(0.01); "
            f"got {given!r}."
        )
    return OwnOptimiser(given)


class _Progress(NamedTuple):
    """What the solver carries from step to step."""

    state: PyTree  # the optimiser's
    steps: Int[Array, ""]
    finished: Bool[Array, ""]  # so Newton's method takes over


class _Iterate(NamedTuple):
    """The optimiser's place within one step."""

    parameters: PyTree
    state: PyTree
    loss: Float[Array, ""]
    gradient: PyTree
    updates: Int[Array, ""]


class OptaxLikelihood(UserLikelihood):
    """A user's log-likelihood, which an optax optimiser takes near to its maximum."""

    @property
    def _optimiser(self) -> Any:
        import optax  # slow to import, and few fits need it

        chosen = self.spec.optimiser
        own = chosen() if isinstance(chosen, OwnOptimiser) else optax.lbfgs()
        return optax.with_extra_args_support(own)

    def _as_tree(self, point: Array) -> dict[str, PyTree]:
        """Shape a point like `theta`, so that an optimiser's masks and labels apply."""
        parts = dict(zip(self.spec.parts, self.sample.split(point), strict=True))
        return parts | eqx.filter(self.spec.entries(point[self.coefficients :]), eqx.is_array)

    def _as_point(self, tree: dict[str, PyTree]) -> Array:
        return flattened([tree[name] for name in (*self.spec.parts, *dict(self.spec.shapes))])

    def first_memory(self) -> _Progress:
        state = self._optimiser.init(self._as_tree(self.start()))
        return _Progress(state, jnp.int32(0), jnp.bool(False))

    def propose(self, point: Array, method: str, held: Array | None) -> Proposal:
        def by_newton() -> Proposal:
            return UserLikelihood.propose(self, point, method, held)._replace(memory=self.memory)

        if self.memory is None:  # outside the solver's loop, a point is only to be judged
            return by_newton()
        return lax.cond(self.memory.finished, by_newton, lambda: self._by_updates(point, held))

    def _by_updates(self, point: Array, held: Array | None) -> Proposal:
        """Propose the place that some updates of the optimiser reach."""
        fixed = jnp.zeros(self.dense) if held is None else jnp.pad(held, (0, len(self.spec.names)))

        subjects = self.subjects()

        def step_to(parameters: PyTree) -> Array:
            step = self._as_point(parameters) - point
            return step - fixed * (fixed @ step)

        def loss(parameters: PyTree) -> Array:
            moved = point + step_to(parameters)
            total = self.weighting.weights @ self.rows(moved, subjects) + self.penalty(moved)
            return -total / self.total_events  # so that a learning rate suits data of any size

        first, last = self._updated(jax.jit(loss), self._as_tree(point))
        steps = self.memory.steps + 1
        finished = _is_level(last) | (jnp.abs(first.loss - last.loss) < _NO_GAIN)
        if self.spec.optimiser is None:
            finished |= (steps >= _DEFAULT_PATIENCE) | ~jnp.isfinite(last.loss)
        step = jnp.where(jnp.isfinite(last.loss), step_to(last.parameters), 0.0)
        usable = jnp.isfinite(first.loss) & (finished | jnp.isfinite(last.loss))
        return Proposal(
            value=jnp.where(usable, _SEARCHING, jnp.nan),
            step=step,
            settled=jnp.bool(False),
            flat=jnp.zeros((self.dense, self.dense)),
            memory=_Progress(last.state, steps, finished),
        )

    def _updated(
        self, loss: Callable[[PyTree], Array], parameters: PyTree
    ) -> tuple[_Iterate, _Iterate]:
        """Run the optimiser for one step's updates. Give where it began, and where it ended."""
        optimiser = self._optimiser
        evaluate = jax.value_and_grad(loss)

        def update(old: _Iterate) -> _Iterate:
            extra = {"value": old.loss, "grad": old.gradient, "value_fn": lambda x: loss(x)}
            change, state = optimiser.update(old.gradient, old.state, old.parameters, **extra)
            moved = jax.tree.map(jnp.add, old.parameters, change)
            return _Iterate(moved, state, *evaluate(moved), old.updates + 1)

        def goes_on(now: _Iterate) -> Array:
            return (now.updates < _UPDATES) & jnp.isfinite(now.loss) & ~_is_level(now)

        first = _Iterate(parameters, self.memory.state, *evaluate(parameters), jnp.int32(0))
        return first, lax.while_loop(goes_on, update, first)

    def expansion(self, point: Array) -> tuple[Array, Array, Array]:
        """Find the Hessian in batches of columns, which bounds its memory."""
        batches = -(-self.dense * len(self.weighting.weights) // _MOST_ENTRIES)
        if batches == 1:
            return super().expansion(point)
        (value, score), change = jax.linearize(jax.value_and_grad(self.penalised_loglik), point)
        width = -(-self.dense // batches)
        # Whole batches, since a remainder would be compiled separately.
        units = jnp.eye(self.dense + -self.dense % width, self.dense)
        hessian = lax.map(lambda unit: change(unit)[1], units, batch_size=width)
        return value, score, -hessian[: self.dense]


def _is_level(now: _Iterate) -> Bool[Array, ""]:
    return largest(flattened([now.gradient])) < _SMALL_GRADIENT
