"""The simulation designs of the papers that jaxcure implements."""

from typing import Any

from jaxcure.options import one_of
from jaxcure.scenarios import cao, chang_wang, kor, liu, zeng
from jaxcure.studies.scenario import Scenario

__all__ = ["NAMES", "get"]

_BY_NAME = {
    scenario.name: scenario
    for paper in (zeng, kor, liu, cao, chang_wang)
    for scenario in paper.SCENARIOS
}
NAMES = tuple(_BY_NAME)


def get(name: str, /, **parameters: Any) -> Scenario:
    """The scenario of one of `NAMES`, with any of its parameters changed."""
    return _BY_NAME[one_of("scenario", name, NAMES)].at(**parameters)
