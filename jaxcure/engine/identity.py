"""What makes two runs the same, so that one may resume from the other's checkpoint."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcure.data.levels import without_point_zero
from jaxcure.data.messages import listing

# Far above the rounding by which two machines may differ.
_TOLERANCE = 1e-10
_LONGEST_VALUE = 120


def fingerprint(values: ArrayLike) -> list[float]:
    """Summarise a column by its typical size and two fixed projections.

    Unlike a hash, this survives a change in the last digit.
    """
    column = np.asarray(values, dtype=float).ravel()
    sizes = np.abs(column[np.isfinite(column) & (column != 0)])
    size = float(np.median(sizes)) if len(sizes) else 1.0
    # Compressed, so that a huge code such as 1e15 for "never" does not drown the other rows.
    unit = np.nan_to_num(np.arcsinh(column / size), nan=900.0, posinf=800.0, neginf=-800.0)
    angles = np.arange(1.0, len(unit) + 1)
    waves = (np.cos(angles), np.sin(np.sqrt(2) * angles))
    return [float(np.log(size)), *(float(unit @ wave) for wave in waves)]


class Correction(str):
    """A setting that marks a correction to some of a replicate's figures.

    A checkpoint that lacks it still opens, since its other figures hold, but with the `caution`.
    """

    caution: str

    @classmethod
    def of(cls, value: str, caution: str) -> "Correction":
        """Make the setting, with the words to warn an older checkpoint's user."""
        marked = cls(value)
        marked.caution = caution
        return marked


@dataclass(frozen=True)
class Identity:
    """Identifies a run by settings, which must be equal, and fingerprints, which must be close.

    Both are keyed by words fit for a message, and the keys are part of the checkpoint format. A
    setting of `None` is the same as none, so a later release can add options.
    """

    settings: Mapping[str, Any]
    fingerprints: Mapping[str, list[float]]
    # For the fingerprints that need only be roughly equal. It is no part of the format.
    tolerances: Mapping[str, float] = field(default_factory=dict)

    def is_well_formed(self) -> bool:
        """Tell whether an identity read from a file has the types that a run writes."""
        if not (isinstance(self.settings, dict) and isinstance(self.fingerprints, dict)):
            return False
        seed = self.settings.get("seed")
        triples = all(
            isinstance(x, list) and list(map(type, x)) == [float] * 3
            for x in self.fingerprints.values()
        )
        return triples and type(seed) is int and 0 <= seed < 2**63

    def corrections_since(self, saved: "Identity") -> dict[str, str]:
        """Give the caution of each `Correction` that a saved run lacks, by the setting's name."""
        marked = ((k, x) for k, x in self.settings.items() if isinstance(x, Correction))
        return {name: x.caution for name, x in marked if name not in saved.settings}

    def differences(self, saved: "Identity") -> list[str]:
        """List how this run differs from a saved one. Nothing is listed if they are the same."""
        settings = json.loads(json.dumps(self.settings))  # as they would be read back
        corrected = self.corrections_since(saved)
        pairs = {
            name: (settings.get(name), saved.settings.get(name))
            for name in {**settings, **saved.settings}
            if name not in corrected
        }
        changed = [name for name, (ours, theirs) in pairs.items() if ours != theirs]
        # What only one run has mostly follows from a difference in what both have.
        causes = [name for name in changed if None not in pairs[name]] or changed
        if causes:
            return [
                "{} is {} here and {} there".format(name, *map(_abbreviated, pairs[name]))
                for name in (["kind"] if "kind" in causes else causes)
            ]
        ours, theirs = (
            {without_point_zero(name): values for name, values in x.fingerprints.items()}
            for x in (self, saved)
        )
        columns = [
            name
            for name in ours | theirs
            if not _close(ours.get(name), theirs.get(name), self.tolerances.get(name, _TOLERANCE))
        ]
        return [f"the values differ in {listing(columns)}"] if columns else []


def _close(ours: list[float] | None, theirs: list[float] | None, tolerance: float) -> bool:
    if ours is None or theirs is None:
        return False
    return bool(np.allclose(ours, theirs, rtol=tolerance, atol=tolerance))


def _abbreviated(value: Any) -> str:
    text = "not set" if value is None else repr(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."
