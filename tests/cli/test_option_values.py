"""Objects written as text, in flags and plans."""

import pytest

import jaxcure as jc
from jaxcure.cli.models import read_options

FORMULA = "Surv(time, event) ~ arm"


def test_a_list_of_models_and_a_model_with_its_options():
    text = f"[MixtureCure('{FORMULA}'), (Transformation('{FORMULA}'), {{'variance': 'sandwich'}})]"
    first, (second, options) = read_options({"procedure": text})["procedure"]
    assert (type(first), type(second)) == (jc.MixtureCure, jc.Transformation)
    assert options == {"variance": "sandwich"}


def test_a_list_holds_no_other_call():
    with pytest.raises(ValueError, match="Write a procedure as"):
        read_options({"procedure": "BestModel([print(1)])"})
