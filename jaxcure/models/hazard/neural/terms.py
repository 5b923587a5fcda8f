"""Set each `network()` term apart from its part's linear terms, and check the two."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from jaxcure.data.cohort import Cohort
from jaxcure.data.expressions.syntax import SavedText
from jaxcure.data.formula import Terms, expression_of
from jaxcure.errors import DataError

_NEURAL_PARTS = ("incidence", "latency")
# Each half of the data needs some, one to train on and the other to stop by.
_FEWEST_EVENTS = 20
_FEWEST_CLUSTERS = 10


def inputs_part(part: str) -> str:
    """Name the design that holds the inputs of a part's network."""
    return f"{part} network"


def with_networks_apart(parts: Mapping[str, Terms]) -> dict[str, Terms]:
    """Move the inputs of each network to a design of their own, after all the others."""
    if others := [part for part in parts if part not in _NEURAL_PARTS]:
        raise ValueError(
            f"network() does not combine with {others[0].partition('[')[0]} terms: the ensemble "
            "gives no intervals where covariates change the form of the baseline."
        )
    linear = {}
    inputs = {}
    for part, terms in parts.items():
        kept = tuple(term for term in terms.terms if term not in terms.networks)
        linear[part] = replace(terms, terms=kept)
        if terms.networks:
            inputs[inputs_part(part)] = _inputs(terms)
    return linear | inputs


def _inputs(terms: Terms) -> Terms:
    """Read the arguments of a part's one network as a sum of terms."""
    term, *more = terms.networks
    if more:
        raise DataError(f"In '{terms}': a part takes one network(). Give it all the inputs.")
    if len(term.factors) > 1:
        raise DataError(f"In '{term}': network() cannot interact. Make the other term an input.")
    expression = expression_of(term.factors[0])
    call = cast(ast.Call, expression.tree)
    unnamed = any(isinstance(x, ast.Constant | ast.Starred) for x in call.args)
    if call.keywords or unnamed or not call.args:
        raise DataError(
            f"In '{term}': network() takes only its inputs, as in network(x1, x2). Its options "
            "belong in network=Network(...)."
        )
    # A sum or a product is arithmetic here, as it is inside any other call.
    bare = ast.Name | ast.Call | ast.Attribute
    texts = (ast.unparse(x) if isinstance(x, bare) else f"I({ast.unparse(x)})" for x in call.args)
    text = " + ".join(texts)
    inputs = Terms.parse(text if expression.trusted else SavedText(text))
    if inputs.offsets or inputs.strata or inputs.clusters or inputs.networks:
        raise DataError(f"In '{term}': offset(), strata(), cluster() and network() are no inputs.")
    return inputs


def check_networks(cohort: Cohort) -> None:
    """Refuse data too small to train on, and a linear term that its network could replace."""
    arrays = cohort.arrays
    if (events := max(arrays.event.sum(), cohort.weights @ arrays.event)) < _FEWEST_EVENTS:
        raise DataError(
            f"A network needs at least {_FEWEST_EVENTS} events, since half are held out; there are "
            f"{events:g}. Use linear terms."
        )
    if arrays.cluster is not None and len(np.unique(arrays.cluster)) < _FEWEST_CLUSTERS:
        raise DataError(
            f"A network needs at least {_FEWEST_CLUSTERS} clusters, since half are held out."
        )
    available = cohort.rows.columns
    for part in _NEURAL_PARTS:
        if (inputs := cohort.encoders.get(inputs_part(part))) is None:
            continue
        read = set(inputs.terms.columns(available))
        for term in cohort.encoders[part].terms.terms:
            if (own := set(Terms((term,)).columns(available))) and own <= read:
                raise DataError(
                    f"The {part} term '{term}' reads only inputs of the network beside it, so its "
                    "coefficient is not identified. Remove it: the network has a linear part."
                )
