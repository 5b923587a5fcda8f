"""Random formulas, as a saved fit might hold them, through the parser and the interpreter."""

import json
import random
import sys
import tempfile
import tracemalloc
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcure as jc
from bench.tables import print_table
from jaxcure.data.expressions.functions import CONSTANTS, FUNCTIONS
from jaxcure.data.expressions.syntax import SavedText

SEED, CASES = 1, 8_000
MOST_BYTES = 50_000_000

_COLUMNS = ("age", "dose", "site", "`a b`", "arm", "Q('age')", "time")
_NUMBERS = (
    "0",
    "1",
    "2",
    "3",
    "0.5",
    "-1",
    "1999",
    "10**9",
    "9**9**9",
    "1e308",
    "10**30",
    "1 << 62",
)
_VALUES = (
    *CONSTANTS,
    "'north'",
    "'%99999999d'",
    "'U99999999'",
    "None",
    "True",
    "int",
    "str",
    "1:9",
)
_CODE = (
    *("open('touched', 'w')", "__import__('os').mkdir('touched')", "np.save('touched', age)"),
    *("age.to_csv('touched')", "age.apply(exec)", "(lambda: 1)()", "[x for x in age]", "exec"),
    *("age.__class__", "f'{age}'", "(x := 1)", "age[0]", "np.load", "().__class__.__base__"),
)
_OPTIONS = ("df", "degree", "knots", "levels", "out", "_state", "center", "raw", "ref", "kind")
_OPERATORS = (
    "+",
    "-",
    "*",
    "/",
    "**",
    "^",
    "%",
    "//",
    "@",
    "<<",
    "&",
    "|",
    "==",
    "<",
    "%in%",
    "and",
)
_JOINS = ("+", "+", "+", "-", "*", ":", "/", "%in%", "~", "|")
_MARKS = "()[]{}`'\"~|\\.,:*^=!#\n\0 é"
_STATES = (
    None,
    "x",
    "Int64",
    "category",
    [],
    {},
    1e308,
    -1,
    [0.5] * 5000,
    [[1.0]] * 50,
    {"$float": "nan"},
    [1, 0],
)
_FITTED = "scale(age) + bs(dose, df=4) + ns(age, 2):arm + relevel(factor(site), 'west')"


def table() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({name: rng.uniform(1, 9, 60) for name in ("time", "age", "dose", "a b")})
    rows["site"] = rng.choice(["north", "south", "west"], 60)
    rows.loc[:3, "a b"] = np.nan
    return rows.assign(event=1, arm=rng.integers(0, 2, 60))


def expression(rng: random.Random, depth: int = 3) -> str:
    inner = partial(expression, rng, depth - 1)
    roll = rng.random()
    if depth == 0 or roll < 0.3:
        return rng.choice(rng.choices((_COLUMNS, _NUMBERS, _VALUES, _CODE), (12, 5, 2, 1))[0])
    if roll < 0.5:
        return f"({inner()} {rng.choice(_OPERATORS)} {inner()})"
    if roll < 0.55:
        return rng.choice(("[{}, {}]", "[[{}], [{}]]", "{{{}: {}}}", "(~{} + -{})")).format(
            inner(), inner()
        )
    name = rng.choice(list(FUNCTIONS))
    arguments = [inner() for _ in range(rng.choice((1, 1, 1, 2, 2, 3)))]
    arguments += [f"{rng.choice(_OPTIONS)}={inner()}" for _ in range(rng.random() < 0.25)]
    owner = f"I({arguments.pop(0)})" if name.startswith(".") else ""
    return f"{owner}{name}({', '.join(arguments)})"


def terms(rng: random.Random) -> str:
    text = f"I({expression(rng)})"
    while rng.random() < 0.3:
        term = rng.choice(("I({})", "center({})", "{}")).format(expression(rng))
        text = f"{text} {rng.choice(_JOINS)} {term}"
        text = f"({text})**{rng.choice((2, 9, 99999))}" if rng.random() < 0.1 else text
    while rng.random() < 0.15:
        place = rng.randrange(len(text) + 1)
        text = text[:place] + rng.choice(_MARKS) * rng.choice((0, 1, 1, 3000)) + text[place + 1 :]
    return text


def formula(rng: random.Random) -> str:
    time = expression(rng) if rng.random() < 0.15 else "time"
    return f"Surv({time}, event) ~ {terms(rng)}"


@cache
def _watched() -> list[str]:
    """What Python has been made to run for a formula. An audit hook cannot be taken off again."""
    seen = []

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        # Those are the names under which jaxcure and formulaic compile what a user types.
        ran = event == "exec" and getattr(arguments[0], "co_filename", None) in ("<formula>", "")
        if ran or (event in ("open", "os.mkdir") and "touched" in str(arguments[0])):
            seen.append(event)

    sys.addaudithook(hook)
    return seen


def ending(action: Callable[[], object]) -> str:
    """`Opened`, `Refused`, or what the fault was."""
    seen = _watched()
    seen.clear()
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore"):
            action()
        result = "Opened"
    except jc.DataError:
        result = "Refused"
    except Exception as error:
        result = f"{type(error).__name__}: {error}"[:200]
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    if seen:
        return "ran code"
    return f"took {peak:,} bytes" if peak > MOST_BYTES else result


def on_rows(seed: int, cases: int) -> Iterator[tuple[str, str]]:
    """As when a fit that was saved with its data is fitted again."""
    rows = table()
    for index in range(cases):
        text = SavedText(formula(random.Random(f"{seed} {index}")))
        yield text, ending(lambda text=text: jc.Transformation(text).arrays(rows))


def in_a_file(seed: int, cases: int, folder: Path) -> Iterator[tuple[str, str]]:
    """With the formula of a real file edited, or what its terms have learnt."""
    rows, path = table(), folder / "fit.jaxcure"
    fit = jc.Transformation(f"Surv(time, event) ~ {_FITTED}").fit(rows, penalty="ridge")
    fit.save(path)
    jc.load(path).predict(rows[4:7], times=2)  # so that compiling is not counted
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for index in range(cases):
        manifest = json.loads(members["manifest.json"])
        change = _edit(manifest, random.Random(f"{seed} {index}"))
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
                archive.writestr(name, content)
        yield change, ending(lambda: jc.load(path).predict(rows[4:7], times=2))


def _edit(manifest: dict[str, Any], rng: random.Random) -> str:
    if rng.random() < 0.6:
        text = f"Surv(time, event) ~ {_FITTED} {rng.choice(_JOINS)} {terms(rng)}"
        manifest["model"]["arguments"]["formula"] = text
        return text
    learnt = manifest["encoders"]["latency"]
    state = rng.choice(
        [learnt, learnt["levels"], learnt["columns"], *learnt["transforms"].values()]
    )
    name = rng.choice(list(state))
    state[name] = rng.choice(_STATES)
    return f"{name} = {state[name]!s:.40}"


def main(seed: int = SEED, cases: int = CASES) -> None:
    with tempfile.TemporaryDirectory() as folder:
        found = {
            "Formulas on the saved rows": list(on_rows(seed, cases)),
            "Formulas, knots and levels in a file": list(in_a_file(seed, cases // 4, Path(folder))),
        }
    rows, faults = [], []
    for name, endings in found.items():
        counts = Counter(x if x in ("Opened", "Refused") else "Faults" for _, x in endings)
        figures = {x: f"{counts[x]:,}" for x in ("Opened", "Refused", "Faults")}
        rows.append({"Edited": name, "Cases": f"{len(endings):,}", **figures})
        faults += [f"- {text[:300]!r}: {x}" for text, x in endings if x not in figures]
    print_table(rows)
    print(*faults[:20], sep="\n")
