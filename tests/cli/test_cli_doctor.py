import jax
import numpy as np
import pytest
from click.testing import CliRunner

from jaxcure.cli import main
from jaxcure.cli.models import MODELS
from jaxcure.doctor import examples, report

pytestmark = pytest.mark.slow


def doctor(*arguments):
    return CliRunner().invoke(main, ["doctor", *arguments], catch_exceptions=False)


@pytest.mark.exhaustive
def test_every_family_agrees_on_this_machine():
    chosen = examples.examples()
    assert {type(x.model).__name__ for x in chosen.values()} > set(MODELS.values())
    result = doctor()
    assert result.exit_code == 0, result.output
    assert result.output.count(" agrees ") == len(chosen)
    for words in (f"jax {jax.__version__}", "cpu:0", "once compiled", "Every check passed."):
        assert words in result.output


@pytest.mark.parametrize("error", [1e-3, np.nan])
def test_a_disagreement_is_shown_and_sets_the_exit_code(monkeypatch, error):
    values = examples.reference_values()["Mixture"]
    values[-1, 0] += error * values[0, 0]
    monkeypatch.setattr(report, "reference_values", lambda: {"Mixture": values})
    result = doctor("--device", "cpu")
    assert result.exit_code == 4
    assert f"DIFFERS {error:.0e} standard errors away" in result.output
    assert result.output.endswith("1 check failed.\n")


def test_a_device_that_fails_is_reported_to_the_end(monkeypatch):
    def fail(*_):
        raise RuntimeError("the driver\nis too old")

    monkeypatch.setattr(examples.Example, "fit", fail)
    result = doctor()
    assert result.exit_code == 4
    failures = result.output.count("FAILED  RuntimeError: the driver is too old")
    assert failures == len(examples.examples()) + 1


@pytest.mark.parametrize("device", ["tpu", "cpu:9"])
def test_a_device_that_cannot_be_used_is_bad_input(device):
    assert doctor("--device", device).exit_code == 2
