"""The predictions of a model with networks, with intervals from the spread of its ensemble.

A cell's gradient has an entry for each member: to first order, how far that member's networks,
linear terms and baseline move the cell from the members' mean. Every average and contrast of cells
then has the members' variance as its own.
"""

import abc
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any, NoReturn, Self, cast

import numpy as np

from jaxcure.data.encoder import Encoded
from jaxcure.models.hazard.cell_values import CellInputs
from jaxcure.models.hazard.curves import HazardCurves, SmoothCurves
from jaxcure.models.hazard.neural.ensemble import Ensemble, affine
from jaxcure.models.hazard.neural.network import Network
from jaxcure.models.hazard.neural.terms import inputs_part
from jaxcure.models.hazard.step.curves import StepCurves
from jaxcure.results.prediction.curves import Cells, Rows
from jaxcure.results.prediction.predictor import Predictor, require_agreement
from jaxcure.results.state import FitState, Training


class EnsembleCurves(HazardCurves):
    """What the curves of a model with networks share, whatever its baseline."""

    interval = "ensemble"

    @cached_property
    def ensemble(self) -> Ensemble:
        """The members. A loaded fit has those of its file."""
        return cast(Training, self.state.training).learnt

    @staticmethod
    def wholly_at_fault(state: FitState) -> bool:
        return True  # the members say nothing of which predictions a fault spares

    def saved_state(self) -> dict[str, Any]:
        return super().saved_state() | {"ensemble": self.ensemble.saved()}

    @classmethod
    def restored_with(
        cls,
        network: Network,
        fitted: Predictor,
        source: Callable[[], FitState],
        saved: Mapping[str, Any],
    ) -> Self:
        """Rebuild the curves from a file's arrays and the model's own network."""
        curves = cls.restored(fitted, source, saved)
        curves.ensemble = Ensemble.restored(saved["ensemble"], network, fitted)
        shape = network.members, curves._baseline_size()
        require_agreement(curves.ensemble.baseline.shape == shape, "its members")
        return curves

    @property
    def size(self) -> int:
        return len(self.ensemble.baseline)

    def parts_read(self, kind: str) -> Collection[str]:
        parts = [x for x in super().parts_read(kind) if x in self.spec.parts]
        return [*parts, *(inputs_part(x) for x in parts if x in self.ensemble.networks)]

    def encoded_rows(self, encoded: Mapping[str, Encoded], stratum: np.ndarray) -> Rows:
        rows = super().encoded_rows(encoded, stratum)
        for k, part in enumerate(self.spec.parts):
            members = np.zeros((len(stratum), self.size))
            if part in encoded:
                members += affine(self.ensemble.linear[part], encoded[part].design)
            if inputs_part(part) in encoded:
                outputs = self.ensemble.networks[part].outputs(encoded[inputs_part(part)].design)
                rows.predictors[k] = rows.predictors[k] + outputs.mean(axis=1)
                members += outputs
            rows.loadings[k] = members - members.mean(axis=1, keepdims=True)
        return rows

    @cached_property
    def _baseline_moves(self) -> np.ndarray:
        """Each member's baseline less the members' mean, with a column for each member."""
        return (self.ensemble.baseline - self.ensemble.baseline.mean(axis=0)).T

    @abc.abstractmethod
    def _baseline_size(self) -> int:
        """Count the numbers in one member's baseline."""

    @abc.abstractmethod
    def _through_baseline(self, direct: np.ndarray, points: CellInputs) -> np.ndarray:
        """Find how far each member's baseline moves each cell."""

    def _join(
        self, value: np.ndarray, gradient: np.ndarray, direct: np.ndarray, points: CellInputs
    ) -> Cells:
        by_part = gradient.reshape(len(value), len(self.spec.parts), self.size)
        return Cells(value, by_part.sum(axis=1) + self._through_baseline(direct, points))

    def variance(self, gradients: np.ndarray) -> np.ndarray:
        # The second factor adds the Monte Carlo error of the members' mean.
        return np.sum(gradients**2, axis=1) / (self.size - 1) * (1 + 1 / self.size)

    def depend_on_faults(
        self, rows: Rows, row: np.ndarray, time: np.ndarray, kind: str
    ) -> np.ndarray:
        return np.ones(len(row), bool)

    def covariance_of(self, gradients: np.ndarray) -> NoReturn:
        raise ValueError(
            "A model with network() has no simultaneous bands: its members are too few to give "
            "the largest error along a curve."
        )

    def random_errors(self, count: int, generator: np.random.Generator) -> NoReturn:
        raise ValueError(
            "A model with network() has no draws: the weights of a network have no normal "
            "approximation."
        )


class StepEnsembleCurves(EnsembleCurves, StepCurves):
    """The curves of a model with networks and a step baseline."""

    def _baseline_size(self) -> int:
        return len(self._baseline)

    def _through_baseline(self, direct: np.ndarray, points: CellInputs) -> np.ndarray:
        return direct[:, None] * self._baseline_moves[self._slot(points)]


class SmoothEnsembleCurves(EnsembleCurves, SmoothCurves):
    """The curves of a model with networks and a smooth baseline."""

    def _baseline_size(self) -> int:
        return len(self.vector) - self.coefficient_count

    def _through_baseline(self, direct: np.ndarray, points: CellInputs) -> np.ndarray:
        return direct @ self._baseline_moves
