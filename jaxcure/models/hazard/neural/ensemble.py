"""A trained ensemble as arrays: how it is evaluated, saved and checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.settings import own_settings
from jaxcure.models.hazard.neural.architecture import Architecture
from jaxcure.models.hazard.neural.network import Network
from jaxcure.models.hazard.neural.terms import inputs_part
from jaxcure.results.prediction.blocks import blocks, padded
from jaxcure.results.prediction.predictor import Predictor, require_agreement
from jaxcure.storage.fields import packed, unpacked

_ROWS = 512  # that are evaluated at once
_TRIAL_ROWS = 8
# The keys in a saved fit.
_NETWORK = ("centre", "spread", "weights", "linear")


class TrainedNetwork(NamedTuple):
    """The members' networks for one part."""

    architecture: Architecture
    centre: np.ndarray  # of each input
    spread: np.ndarray
    weights: np.ndarray  # a row for each member
    linear: np.ndarray  # for each member, the constant that centres it and then a slope by input

    def outputs(self, design: np.ndarray) -> np.ndarray:
        """Evaluate the members, with a row for each row of the inputs' design."""
        inputs = (design - self.centre) / self.spread
        found = affine(self.linear, inputs)
        with own_settings():
            for some in blocks(len(inputs), _ROWS):
                block = _outputs(self.architecture, self.weights, padded(inputs[some], _ROWS))
                found[some] += np.asarray(block)[: len(some)]
        return found

    def trial_values(self) -> np.ndarray:
        """Give some outputs, by which a saved fit knows that a module is the one it trained."""
        points = np.cos(np.arange(_TRIAL_ROWS * len(self.centre))).reshape(_TRIAL_ROWS, -1)
        return self.outputs(self.centre + 2 * self.spread * points)


@compiled
def _outputs(architecture: Architecture, weights: Array, inputs: Array) -> Array:
    return jax.lax.map(lambda own: architecture.outputs(own, inputs), weights).T


def affine(coefficients: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Evaluate each member's constant and slopes, with a row for each row of a design."""
    return coefficients[:, 0] + design @ coefficients[:, 1:].T


class Ensemble(NamedTuple):
    """The members of a fit. Each has its own networks, linear terms and baseline."""

    networks: Mapping[str, TrainedNetwork]  # by part, for those that have one
    linear: Mapping[str, np.ndarray]  # for every part, each member's constant and slopes
    baseline: np.ndarray  # each member's parameters, or a step baseline's `L` in each slot
    seed: int

    def saved(self) -> dict[str, Any]:
        """Build the entry `ensemble` of a saved fit."""
        networks = {
            part: packed(x, _NETWORK) | {"trial": x.trial_values()}
            for part, x in self.networks.items()
        }
        linear = dict(self.linear)
        return {"networks": networks, "linear": linear, **packed(self, ("baseline", "seed"))}

    @classmethod
    def restored(cls, saved: Mapping[str, Any], network: Network, fitted: Predictor) -> "Ensemble":
        """Read what `saved` gave, and check it against the model."""
        widths = {part: len(encoder.names) for part, encoder in fitted.encoders.items()}
        parts = fitted.spec.parts
        shapes = {part: (network.members, widths[part] + 1) for part in parts}
        require_agreement({k: x.shape for k, x in saved["linear"].items()} == shapes, "its members")
        neural = [part for part in parts if inputs_part(part) in widths]
        require_agreement(set(saved["networks"]) == set(neural), "its networks")
        networks = {}
        for part in neural:
            own = saved["networks"][part]
            inputs = widths[inputs_part(part)]
            architecture = Architecture.of(network, part, inputs)
            sizes = len(own["centre"]), own["weights"].shape[1]
            require_agreement(sizes == (inputs, architecture.size), "the size of its network")
            networks[part] = TrainedNetwork(architecture, **unpacked(own, _NETWORK))
            # Loose enough for a module that computes in single precision on another machine.
            same = np.allclose(networks[part].trial_values(), own["trial"], 1e-4, 1e-5, True)
            require_agreement(same, "the outputs of its network")
        return cls(networks, saved["linear"], saved["baseline"], saved["seed"])
