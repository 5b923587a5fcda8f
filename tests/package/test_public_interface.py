"""What has been public stays as it was. Anything may be added."""

import dataclasses

import pytest

import jaxcure as jc
from tests.support import interface, released

STORED = interface.stored()
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Lists that may gain items anywhere.
GROWING = ("bases", "choices", "items", "dataclass fields")
MODELS = {
    type(case.model).__name__: case.model for case in released.FITS.values() if not case.own
} | {
    "MaximumLikelihood": released.FITS["own-likelihood"].model,
    "EstimatingEquations": released.FITS["own-equations"].model,
}


def takes_the_same_calls(now, was):
    """The old parameters are in their order and places, and no new one is required."""
    names = [name for name, _, _ in was]
    placed = [x for x in was if x[1] in POSITIONAL]
    added = [x for x in now if x[0] not in names]
    return (
        [x for x in now if x[0] in names] == was
        and now[: len(placed)] == placed
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


def is_kept(key, now, was):
    if now is not None and key == "parameters":
        return takes_the_same_calls(now, was)
    if now is not None and key in GROWING:
        return [item for item in now if item in was] == was
    return now == was


def breaks(current, stored):
    found = [f"{name} is gone" for name in stored if name not in current]
    return found + [
        f"{name} had the {key} {was}, and has {current[name].get(key)}"
        for name in stored
        if name in current
        for key, was in stored[name].items()
        if not is_kept(key, current[name].get(key), was)
    ]


def test_nothing_public_is_removed_or_changed():
    assert breaks(interface.current(), STORED["names"]) == []


def test_parameters_that_were_added_later_stay_too():
    current = interface.current()
    assert interface.grown_signatures(current, STORED["names"]).keys() <= STORED["grown"].keys()
    for key, was in STORED["grown"].items():
        assert takes_the_same_calls(current[key.partition("/")[0]]["parameters"], was), key


@pytest.mark.parametrize(
    ("now", "kept"),
    [
        (lambda a, b=1, *, c=2, d=3: None, True),
        (lambda a, b=1, new=0, *, c=2, newer=0, d=3: None, True),
        (lambda a, new=0, b=1, *, c=2, d=3: None, False),
        (lambda a, b=1, *, c=2, d=3, new: None, False),
        (lambda a, b=0, *, c=2, d=3: None, False),
        (lambda a, *, b=1, c=2, d=3: None, False),
        (lambda a, b=1, *, d=3, c=2: None, False),
        (lambda a, b=1, *, c=2: None, False),
        (lambda z, b=1, *, c=2, d=3: None, False),
    ],
)
def test_a_signature_may_only_gain_optional_parameters(now, kept):
    was = interface.parameters(lambda a, b=1, *, c=2, d=3: None)
    assert takes_the_same_calls(interface.parameters(now), was) == kept


@pytest.fixture(scope="module")
def posterior():
    return released.loaded("posterior")


def test_a_posterior_is_a_fit(posterior):
    assert isinstance(posterior, jc.Posterior)
    assert isinstance(posterior, jc.Fit)


@pytest.mark.parametrize("member", STORED["refused"])
def test_a_posterior_refuses_what_needs_a_maximum(posterior, member):
    assert interface.refusal(posterior, member) == STORED["refused"][member]


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_copied_with_a_change_by_replace(name):
    model = MODELS[name]
    changed = dataclasses.replace(model, formula=f"{model.formula} + dose")
    assert type(changed) is type(model)
    assert changed.formula == f"{model.formula} + dose"
    assert repr(dataclasses.replace(changed, formula=model.formula)) == repr(model)
