"""A network as a function of one flat vector of weights, which is all that a file keeps."""

import math
from itertools import pairwise
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcure.kernels.settings import own_settings
from jaxcure.models.hazard.neural.network import Network


class Perceptron(eqx.Module):
    """The default network: dense layers with the SiLU activation, and one output."""

    layers: tuple[tuple[Any, Any], ...]  # the matrix and the bias of each hidden one
    output: Any

    @classmethod
    def drawn(cls, sizes: list[int], generator: np.random.Generator) -> "Perceptron":
        """Draw starting weights. The output is zero, so training starts from the linear model."""
        layers = tuple(
            (generator.normal(size=(a, b)) * math.sqrt(2 / a), generator.normal(size=b) / 2)
            for a, b in pairwise(sizes)
        )
        return cls(layers, np.zeros(sizes[-1]))

    def __call__(self, x: Float[Array, " inputs"]) -> Float[Array, ""]:
        """Evaluate one row."""
        for matrix, bias in self.layers:
            x = jax.nn.silu(x @ matrix + bias)
        return x @ self.output


def starting_module(network: Network, inputs: int, generator: np.random.Generator) -> Any:
    """Give the module from which one member starts."""
    if network.width is None or network.depth is None:
        return network.module
    return Perceptron.drawn([inputs, *[network.width] * network.depth], generator)


def weights_of(module: Any) -> np.ndarray:
    """Join a module's arrays of floats into one vector."""
    with own_settings():
        leaves = filter(eqx.is_inexact_array, jax.tree.leaves(module))
        return np.concatenate([np.asarray(x, float).ravel() for x in leaves])


class Architecture(eqx.Module):
    """A module without its weights. Each tuple has an entry for each of the module's leaves."""

    tree: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)  # of the weights
    constants: tuple[Any, ...] = eqx.field(static=True)  # such as an activation function
    buffers: tuple[Any, ...]  # arrays that are not trained, such as indices

    @classmethod
    def of(cls, network: Network, part: str, inputs: int) -> "Architecture":
        """Take a network apart, and refuse one that does not map these inputs to one number."""
        module = starting_module(network, inputs, np.random.default_rng(0))
        leaves, tree = jax.tree.flatten(module)
        found = cls(
            tree,
            tuple(x.shape if eqx.is_inexact_array(x) else None for x in leaves),
            tuple(None if eqx.is_array(x) else x for x in leaves),
            tuple(x if eqx.is_array(x) and not eqx.is_inexact_array(x) else None for x in leaves),
        )
        try:
            with own_settings():
                jax.eval_shape(found.outputs, np.zeros(found.size), np.zeros((2, inputs)))
        except Exception as error:  # a user's code may fail in any way
            raise ValueError(
                f"{type(module).__name__} must map a vector of the {inputs} {part} inputs to one "
                f"number, with no key or state: {next(iter(str(error).splitlines()), '')}"
            ) from error
        return found

    @property
    def size(self) -> int:
        """The number of weights."""
        return sum(math.prod(shape) for shape in self.shapes if shape is not None)

    def outputs(
        self, weights: Float[Array, " size"], inputs: Float[Array, "n inputs"]
    ) -> Float[Array, " n"]:
        """Evaluate the module with these weights, at each row."""
        leaves = []
        start = 0
        for shape, constant, buffer in zip(self.shapes, self.constants, self.buffers, strict=True):
            if shape is None:
                leaves.append(constant if buffer is None else buffer)
            else:
                leaves.append(weights[start : start + math.prod(shape)].reshape(shape))
                start += math.prod(shape)
        found = jax.vmap(self.tree.unflatten(leaves))(inputs)
        return jnp.reshape(found, len(inputs)).astype(weights.dtype)
