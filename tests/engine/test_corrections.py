"""A checkpoint from before a correction to some of its figures."""

import numpy as np
import pytest

import jaxcure as jc
from jaxcure.engine.checkpoint import Checkpoint
from jaxcure.engine.identity import Correction, Identity
from jaxcure.engine.job import Piece

MARKED = {"sign": Correction.of("aligned", "has wrong signs.")}


def add_one(folder, **settings):
    """Add a replicate to the checkpoint, and give the number that it held before."""
    with Checkpoint(folder, Identity({"seed": 1} | settings, {}), [{"status": ()}]) as saved:
        count = len(list(saved.pieces()))
        saved.add([Piece(0, np.array([count]), {"status": np.array([jc.Status.CONVERGED])})])
    return count


def test_it_opens_whole_and_always_with_the_caution(tmp_path):
    add_one(tmp_path)
    for count in (1, 2):
        with pytest.warns(UserWarning, match="has wrong signs"):
            assert add_one(tmp_path, **MARKED) == count
    with pytest.raises(jc.CheckpointError, match="level"):
        add_one(tmp_path, level=1, **MARKED)


@pytest.mark.filterwarnings("error")
def test_a_later_checkpoint_has_no_caution(tmp_path):
    assert [add_one(tmp_path, **MARKED) for _ in range(2)] == [0, 1]
