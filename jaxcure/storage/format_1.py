"""The types and shapes of a saved fit's contents, checked before any array is unpacked.

Each axis of an array must agree with another array's, or with a list in the manifest. So one
member cannot grow alone, however well it compresses.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcure.container import ArrayHeader
from jaxcure.kernels.loop import Status

_NUMBER = (int, float)
_NONE = type(None)
_QUANTILES = 17
_TRIAL_ROWS = 8  # at which a network's outputs are kept
_MOST_POWERS = 7  # of a spline of degree 5
# Of the starts or a design's bootstraps, which a loaded fit repeats when it needs its rows.
_MOST_REFITS = 10**6


class _Section:
    """One mapping in the manifest, which knows its place for the sake of messages."""

    def __init__(self, items: Any, place: str, expected: set[str]) -> None:
        if not isinstance(items, Mapping):
            raise ValueError(f"{place.rstrip('.')} should be a mapping")
        self.items = items
        self._place = place
        self._expected = expected

    def require(self, holds: bool, key: Any, problem: str) -> None:
        """Raise a `ValueError` that names the key and its problem, unless the condition holds."""
        if not holds:
            raise ValueError(f"{self._place}{key!s:.60} {problem}")

    def value(self, key: Any, *kinds: type) -> Any:
        """Return an entry, which must have one of these types."""
        self.require(key in self.items, key, "is missing")
        self.require(type(self.items[key]) in kinds, key, "has the wrong type")
        return self.items[key]

    def has(self, key: str) -> bool:
        """Say whether an entry, which must be present, is other than `None`."""
        self.require(key in self.items, key, "is missing")
        return self.items[key] is not None

    def section(self, key: Any) -> "_Section":
        """Return an inner mapping; or a list or tuple, as a mapping from its positions."""
        items = self.value(key, dict, list, tuple)
        items = items if isinstance(items, dict) else dict(enumerate(items))
        return _Section(items, f"{self._place}{key!s:.60}.", self._expected)

    def sections(self) -> list["_Section"]:
        """Return every entry as a section."""
        return [self.section(key) for key in self.items]

    def listed(self, key: str, *kinds: type, length: int | None = None) -> int:
        """Check a list whose items have these types, and return its length."""
        items = self.value(key, list)
        self.require(all(type(x) in kinds for x in items), key, "has an entry of the wrong type")
        self.require(length in (None, len(items)), key, f"should have {length} entries")
        return len(items)

    def array(self, key: Any, *shape: int | None, kinds: str = "f") -> tuple[int, ...]:
        """Check an array's type and shape, and return the shape. `None` allows any length."""
        header = self.value(key, ArrayHeader)
        known = header.dtype.kind in kinds and (kinds != "f" or header.dtype.itemsize == 8)
        self.require(known, key, f"has the type {header.dtype}")
        agrees = len(shape) == len(header.shape) and all(
            wanted in (None, found) for wanted, found in zip(shape, header.shape, strict=True)
        )
        wanted = ", ".join("any" if n is None else str(n) for n in shape)
        self.require(agrees, key, f"has the shape {header.shape}, and should have ({wanted})")
        self._expected.add(header.name)
        return header.shape

    def unexpected(self, key: str) -> None:
        """Leave an array's size to be judged by that of the file."""
        self._expected.remove(self.items[key].name)

    def scalar(self, key: str) -> None:
        """Check a number, which may be stored as an array without axes."""
        value = self.value(key, *_NUMBER, ArrayHeader)
        if isinstance(value, ArrayHeader):
            self.array(key)
        elif isinstance(value, int):
            self.require(abs(value) < 2**63, key, "is too large a whole number")


def check(contents: Mapping[str, Any]) -> set[str]:
    """Check a file's contents, and return the members whose shapes are accounted for.

    Raises:
        ValueError: The contents disagree with the format, or with one another.
    """
    expected: set[str] = set()
    top = _Section(contents, "", expected)
    top.value("model", dict)
    top.listed("functions", *_NUMBER)
    widths = _check_encoders(top.section("encoders"))
    if "posterior" in contents:
        top.require("curves" not in contents, "curves", "has no place beside draws")
        terms = _check_posterior(top.section("posterior"), widths)
    else:
        sparse = _check_curves(top.section("curves"), widths)
        terms = _check_coefficients(top.section("findings"), sparse)
    _check_summary(top.section("account"), terms)
    if top.has("data"):
        _check_data(top.section("data"))
    return expected


def _check_encoders(encoders: _Section) -> dict[str, int]:
    """Check the encoders, and return the width of each part's design."""
    for encoder in encoders.sections():
        for key in ("levels", "transforms", "offset transforms"):
            encoder.value(key, dict)
        columns = encoder.section("columns")
        for name, kind in columns.items.items():
            if kind != "float64":  # of which there may be tens of thousands
                _check_column_type(columns, name)
    return {part: encoders.section(part).listed("names", str) for part in encoders.items}


def _check_column_type(section: _Section, key: str) -> None:
    kind = section.value(key, str, dict)
    if isinstance(kind, dict):
        section.section(key).value("levels", list)
        section.section(key).value("ordered", bool)
        return
    # NumPy would parse any literal in "(2,)f8", and give each row of "U99999999" 400 MB.
    section.require(kind[:1].isalpha() and len(kind) < 100, key, "is no column's type")
    dtype = pd.api.types.pandas_dtype(kind)
    plain = not isinstance(dtype, np.dtype) or (dtype.kind != "V" and dtype.itemsize <= 1024)
    section.require(plain, key, "is no column's type")


def _check_coefficients(coefficients: _Section, sparse: bool) -> int:
    """Check the coefficient table, and return the number of its terms."""
    for key in ("title", "time_label", "diagnosis"):
        coefficients.value(key, str)
    statuses = [status.name.lower() for status in Status]
    coefficients.require(coefficients.value("status", str) in statuses, "status", "is unknown")
    for key in ("loglik", "aic", "bic"):
        coefficients.value(key, float)
    coefficients.value("steps", int)
    coefficients.value("clusters", int, _NONE)
    terms = coefficients.listed("terms", str)
    for key in ("parts", "factors", "notes"):
        coefficients.listed(key, str, length=terms)
    if coefficients.has("horizons"):
        coefficients.listed("horizons", *_NUMBER, length=terms)
    if "labels" in coefficients.items:
        labels = coefficients.section("labels")
        for key in labels.items:
            labels.listed(key, str, *_NUMBER, length=terms)
    if "no_errors" in coefficients.items:
        coefficients.value("no_errors", str)
    coefficients.array("estimates", terms)
    coefficients.array("covariance", *[0 if sparse else terms] * 2)
    return terms


def _check_summary(summary_text: _Section, terms: int) -> None:
    summary_text.value("alert", str)
    summary_text.listed("remarks", str)
    facts = summary_text.section("facts")
    for key in facts.items:
        facts.value(key, str)
    if summary_text.has("weighted"):
        summary_text.array("weighted", 2, terms)


def _check_curves(curves: _Section, widths: Mapping[str, int]) -> bool:
    """Check what predictions read, and return whether a penalty selected the terms."""
    (size,) = curves.array("vector", None)
    curves.array("covariance", size, size)
    curves.array("flat", size, size)
    curves.array("scale", size)
    curves.value("converged", bool)
    if "settled" in curves.items:  # the first release wrote neither this nor the steps' drift
        curves.value("settled", bool)
    if "coarsened" in curves.items:  # the one key that version 2 adds
        curves.require(curves.value("coarsened", int) > 1, "coarsened", "should be 2 or more")
    curves.value("follow_up", float)
    strata = curves.listed("strata", tuple)
    curves.array("last_events", strata)
    bases = curves.section("bases").sections()
    sparse = any("slopes" in basis.items for basis in bases)
    for basis in bases:
        (width,) = basis.array("shift", None)
        basis.array("matrix", width, width)
        basis.scalar("offset_shift")
        if sparse:
            basis.array("unpenalised", width, kinds="i")
            basis.require(
                basis.array("slopes", None)[0] in widths.values(), "slopes", "fit no part"
            )
    causes = curves.listed("causes", str, *_NUMBER) if "causes" in curves.items else 1
    # A baseline of the user's own may keep anything under this key.
    if curves.has("mesh") and isinstance(mesh := curves.items["mesh"], dict) and "powers" in mesh:
        _check_knots(curves.section("mesh"), strata * causes)
    times = _check_steps(curves.section("steps"), size) if curves.has("steps") else _QUANTILES
    if "ensemble" in curves.items:
        _check_ensemble(curves.section("ensemble"))
    (events,) = curves.array("event_times", None)
    # A rank fit may have more, since its steps are at residuals, which can tie.
    if events > times:
        curves.unexpected("event_times")
    return sparse


def _check_ensemble(ensemble: _Section) -> None:
    """Check the members of a model with networks."""
    ensemble.value("seed", int)
    members, _ = ensemble.array("baseline", None, None)
    # No other array vouches for the lengths of these.
    ensemble.unexpected("baseline")
    linear = ensemble.section("linear")
    for part in linear.items:
        linear.array(part, members, None)
        linear.unexpected(part)
    for network in ensemble.section("networks").sections():
        (inputs,) = network.array("centre", None)
        network.array("spread", inputs)
        network.array("linear", members, inputs + 1)
        network.array("weights", members, None)
        network.array("trial", _TRIAL_ROWS, members)
        network.unexpected("weights")


def _check_knots(mesh: _Section, *strata: int) -> int:
    """Check a spline's knots, and return the number of its coefficients."""
    pieces = mesh.array("edges", *strata, None)[-1]
    mesh.array("widths", *strata, pieces)
    size = mesh.array("spans", *strata, None)[-1]
    powers = size - pieces + 3
    mesh.require(2 <= powers <= _MOST_POWERS, "spans", "does not suit the edges")
    mesh.array("powers", *strata, pieces, powers, size)
    return size


def _check_steps(steps: _Section, size: int) -> int:
    """Check a step baseline, and return the number of its times."""
    (slots,) = steps.array("baseline", None)
    steps.array("slots", slots, kinds="i")
    steps.array("variance", slots)
    steps.array("covariance", slots, size)
    (keys,) = steps.array("keys", None, kinds="i")
    (times,) = steps.array("times", None)
    steps.require(times < keys <= slots, "keys", "does not suit the times and slots")
    if steps.has("matrix"):
        steps.array("matrix", slots, slots)
    if steps.has("chain"):
        chain = steps.section("chain")
        chain.array("carried", slots)
        chain.array("innovation", slots)
        chain.array("response", slots, size)
    if steps.items.get("drift") is not None:
        steps.array("drift", 1 if steps.has("ranks") else slots, size)
    if not steps.has("ranks"):
        return times
    steps.require(keys == slots, "keys", "does not suit the slots")
    ranks = steps.section("ranks")
    ranks.value("tie", float)
    spans = ranks.listed("sides", tuple)
    ranks.array("spans", spans, spans)
    for sides in ranks.section("sides").sections():
        for staircase in sides.sections():
            (length,) = staircase.array(0, None)
            staircase.array(1, length)
            staircase.require(length > 0, 0, "is empty")
    return times


def _check_posterior(posterior: _Section, widths: Mapping[str, int]) -> int:
    """Check a Bayesian fit's draws, and return the number of its terms."""
    posterior.value("title", str)
    posterior.value("seed", int)
    posterior.value("follow_up", float)
    posterior.scalar("last_event")
    terms = posterior.listed("names", tuple)
    for name in posterior.section("names").sections():
        name.require(list(map(type, name.items.values())) == [str, str], 0, "is no part and term")
    run = posterior.section("run")
    run.value("name", str)
    run.value("acceptance", float)
    run.value("warmup", int)
    by_draw = run.value("chains", int), run.value("draws", int)
    run.require(min(by_draw) > 0, "draws", "should be positive")

    trace = posterior.section("trace")
    draws = trace.section("draws")
    watched = _check_knots(posterior.section("mesh"))
    draws.array("masses", *by_draw, watched)
    for part in ("incidence", "latency"):
        smooth = _check_scales(posterior.section("scales").section(part), widths[part])
        draws.array(part, *by_draw, widths[part] + smooth)
        watched += smooth
    variables = 0
    if posterior.has("index"):
        index = posterior.section("index")
        (variables,) = index.array("centre", None)
        index.array("spread", variables)
        index.array("correlation", variables, variables)
    draws.array("direction", *by_draw, variables)
    watched += draws.array("link", *by_draw, None if variables else 0)[-1]
    if draws.has("sigma"):
        draws.array("sigma", *by_draw)
    trace.array("watched", *by_draw, watched)
    trace.array("coefficients", *by_draw, terms)
    trace.array("log_density", *by_draw)
    trace.array("divergent", *by_draw, kinds="b")
    return terms


def _check_scales(scales: _Section, linear: int) -> int:
    """Check one part's scales, and return how many of its coefficients belong to smooth terms."""
    knots = scales.section("knots")
    smooth = sum(knots.array(key, None)[0] + 1 for key in knots.items)
    scales.array("centre", linear + smooth)
    scales.array("spread", linear)
    scales.scalar("offset")
    return smooth


def _check_data(data: _Section) -> None:
    table = data.section("table")
    rows = _check_column(table, "rows", None)
    columns = table.section("columns")
    for name in columns.items:
        _check_column(columns, name, rows)
    options = data.section("options")
    for key, value in options.items.items():
        if isinstance(value, ArrayHeader) and value.shape:
            options.array(key, rows, kinds="biuf")
    for key in {"id", "cluster", "variance", "solver"} & options.items.keys():
        options.value(key, str, _NONE)
    _check_at_most(options, "starts", _MOST_REFITS)
    if options.items.get("design") is not None:
        _check_at_most(options.section("design").section("arguments"), "bootstrap", _MOST_REFITS)


def _check_at_most(section: _Section, key: str, most: int) -> None:
    if section.items.get(key) is not None:
        section.require(section.value(key, *_NUMBER) <= most, key, f"is over {most:,}")


def _check_column(section: _Section, key: str, rows: int | None) -> int:
    """Check a column of the table, and return its length."""
    if isinstance(section.value(key, ArrayHeader, dict), ArrayHeader):
        return section.array(key, rows, kinds="biufcmM")[0]
    coded = section.section(key)
    if "type" in coded.items:
        _check_column_type(coded, "type")
    return coded.array("codes", rows, kinds="i")[0]
