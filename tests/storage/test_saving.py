import contextlib
import io
import json
import os
import pickle
import re
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from jaxcure.data.expressions.syntax import SavedText
from tests.support import own, saved
from tests.support.simulate import FORMULA

STORED = sorted((Path(__file__).parents[1] / "stored").glob("fit-?"))
every_case = pytest.mark.parametrize("name", saved.CASES)
fitted = cache(saved.fitted)


def load(name, path):
    return jc.load(path, model=own.LIKELIHOOD if name == "own" else None)


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def edited(path, change, **files):
    contents = members(path) | files
    manifest = json.loads(contents["manifest.json"])
    change(manifest)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (contents | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)
    return path


@pytest.fixture
def path(tmp_path):
    fitted("family").save(tmp_path / "a.jaxcure", data=True)
    return tmp_path / "a.jaxcure"


@every_case
@pytest.mark.slow
def test_a_loaded_fit_answers_alike_and_holds_no_row(name, tmp_path):
    fit = fitted(name)
    before = saved.answers(name, fit)
    fit.save(path := tmp_path / "a.jaxcure")
    loaded = load(name, path)
    assert (str(loaded), loaded.status) == (str(fit), fit.status)
    for ours, theirs in zip(saved.answers(name, loaded), before, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-11, atol=0)
    loaded.save(tmp_path / "b.jaxcure")
    assert members(tmp_path / "b.jaxcure") == members(path)
    with pytest.raises(ValueError, match="saved without them"):
        loaded.predict()

    rows, contents = saved.table(), members(path)
    arrays = [np.load(io.BytesIO(x)) for k, x in contents.items() if k.endswith(".npy")]
    assert not any(size in (len(rows), 256, 257) for x in arrays for size in x.shape)
    private = np.r_[rows["age"], rows["time"][rows["cause"] == 0]]
    # The ends of a spline, and of the follow-up, are some subject's.
    assert np.isin(private, np.concatenate([x.ravel() for x in arrays])).sum() <= 2


@every_case
@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_every_released_format_still_opens(folder, name):
    right = json.loads((folder / "answers.json").read_text())[name]
    found = saved.figures(name, load(name, folder / f"{name}.jaxcure"))
    if name == "posterior":  # its index's direction was averaged over both signs
        del found[0][2:4], right[0][2:4]
    for ours, theirs in zip(found, right, strict=True):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-12)


def test_the_current_format_is_stored(path):
    assert STORED[-1].name == f"fit-{json.loads(members(path)['manifest.json'])['version']}"


@pytest.mark.parametrize("name", ["step", "family", "design", "posterior"])
@pytest.mark.filterwarnings("ignore:These figures are in doubt")
@pytest.mark.slow
def test_with_its_data_a_loaded_fit_does_everything(name, tmp_path):
    fitted(name).save(path := tmp_path / "a.jaxcure", data=True)
    fits = jc.load(path), fitted(name)
    pd.testing.assert_frame_equal(*(fit.predict(times=[1]) for fit in fits), rtol=1e-10)
    assert (
        "background" not in json.loads(members(path)["manifest.json"])["data"]["table"]["columns"]
    )
    if name == "family":
        assert_allclose(*(fit.bootstrap(3, seed=1).estimates for fit in fits), rtol=1e-9)


@pytest.mark.slow
def test_a_covariance_too_large_to_keep_asks_for_the_data(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcure.models.hazard.step.variance.MOST_SLOTS", 10)
    fit, new = fitted("clusters"), saved.table()[:2]
    for data in (True, False):
        fit.save(tmp_path / f"{data}.jaxcure", data=data)
    whole, bare = (jc.load(tmp_path / f"{data}.jaxcure") for data in (True, False))
    pd.testing.assert_frame_equal(bare.predict(new, times=2), fit.predict(new, times=2))
    pd.testing.assert_frame_equal(
        *(x.predict(new, "restricted_mean", times=2) for x in (whole, fit))
    )
    with pytest.raises(ValueError, match="data=True"):
        bare.predict(new, "restricted_mean", times=2)


def test_rows_that_no_longer_give_the_fit_are_not_passed_off(path):
    def change(manifest):
        manifest["data"]["options"]["weights"] = None

    with pytest.raises(jc.DataError, match="give other estimates"):
        jc.load(edited(path, change)).residuals()


def test_own_code_is_given_again_and_recognised(tmp_path):
    fitted("own").save(path := tmp_path / "a.jaxcure")
    bare = jc.load(path)
    pd.testing.assert_frame_equal(bare.wald_test(), fitted("own").wald_test())
    with pytest.raises(ValueError, match=r"load\(path, model=model\)"):
        bare.predict(saved.table(), times=1)
    other = replace(own.LIKELIHOOD, survival=lambda *x: own.survival(*x) ** 2)
    with pytest.raises(jc.DataError, match="the function differs"):
        jc.load(path, model=other)

    model = jc.Transformation(FORMULA, transform=own.Frailty(0.5))
    (fit := model.fit(saved.table())).save(path)
    pd.testing.assert_frame_equal(
        *(x.predict(saved.table()[:2]) for x in (jc.load(path, model=model), fit))
    )
    with pytest.raises(jc.DataError, match="the transform differs"):
        jc.load(path, model=replace(model, transform=own.Frailty(0.6)))


TOUCH = "open('touched', 'w')"


@pytest.mark.parametrize(
    "arguments",
    [
        {"formula": f"Surv(time, event) ~ I({TOUCH} and arm) + age"},
        {"formula": f"Surv({TOUCH} and time, event) ~ arm + age"},
        {"incidence": f"arm + age + offset({TOUCH})"},
        {"incidence": "np.savetxt('touched', age)"},
        {"incidence": "I(age.to_csv('touched'))"},
        {"incidence": "I(age.apply(exec))"},
        {"incidence": "C(arm, exec)"},
        {"incidence": "I([x for x in age])"},
        {"incidence": "I(age.__class__)"},
        {"formula": """Surv(center(time, '"] + 1 + ["'), event) ~ arm + age"""},
        {"background": TOUCH},
        {"background": f"age` + {TOUCH} + `arm"},
    ],
)
def test_a_formula_in_a_file_may_call_only_known_functions(path, arguments, monkeypatch):
    monkeypatch.chdir(path.parent)
    edited(path, lambda manifest: manifest["model"]["arguments"].update(arguments))
    with pytest.raises(jc.DataError, match="not known to be harmless"):
        jc.load(path)
    assert not Path("touched").exists()


def test_a_columns_name_cannot_become_code(tmp_path, monkeypatch):
    """Neighbours are found from the inputs of a basis, which are made into text and evaluated."""
    monkeypatch.chdir(tmp_path)
    model = jc.CumulativeIncidence(saved.CAUSES, horizon=[1, 2])
    model.fit(saved.table()).save(path := tmp_path / "a.jaxcure", data=True)
    name = f"' + str({TOUCH}) + '"
    alias = "_quoted_" + re.sub(r"\W", "_", name)
    terms = f"poly(age + ('{alias}' == `{name}`), 2)"

    def change(manifest):
        manifest["model"]["arguments"]["censoring"] = terms
        columns = manifest["data"]["table"]["columns"]
        columns[name] = {"$array": 999}

    np.save(ages := io.BytesIO(), saved.table()["age"].to_numpy())
    with contextlib.suppress(jc.DataError):
        jc.load(edited(path, change, **{"999.npy": ages.getvalue()})).predict()
    assert not Path("touched").exists()


def test_each_expression_of_a_refit_is_checked_as_it_runs():
    model = jc.Transformation(SavedText("Surv(time, event) ~ I(age.apply(abs))"))
    with pytest.raises(jc.DataError, match="not known to be harmless"):
        model.arrays(saved.table())


def test_such_a_formula_is_not_saved_either(tmp_path):
    fit = jc.Transformation("Surv(time, event) ~ arm + I(age.apply(abs))").fit(saved.table())
    with pytest.raises(ValueError, match=r"not 'age.apply'. Make that a column"):
        fit.save(tmp_path / "a.jaxcure")
    assert not list(tmp_path.iterdir())


def test_a_file_can_neither_unpickle_nor_name_any_class(path):
    content = io.BytesIO()
    np.save(content, np.array([print], object))
    original = path.read_bytes()
    with pytest.raises(jc.DataError, match="allow_pickle"):
        jc.load(edited(path, lambda _: None, **{"0.npy": content.getvalue()}))
    path.write_bytes(original)
    with pytest.raises(jc.DataError, match="damaged"):
        jc.load(edited(path, lambda manifest: manifest["model"].update({"class": "Scenario"})))


def test_damage_and_newer_formats_get_clear_errors(path):
    whole, right = path.read_bytes(), saved.figures("family", fitted("family"))
    for content in (b"", b"time,event\n", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(jc.DataError, match="is damaged, or is no saved fit"):
            jc.load(path)
    refused = 0
    for place in range(0, len(whole), len(whole) // 60):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            assert saved.figures("family", jc.load(path)) == right
        except jc.DataError:
            refused += 1
    assert refused > 45
    path.write_bytes(whole)
    with pytest.raises(jc.DataError, match=r"format version 99.* Upgrade"):
        jc.load(edited(path, lambda manifest: manifest.update(version=99)))


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*a.jaxcure"):
        fitted("family").save(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_a_failed_fit_stays_failed(data, tmp_path):
    with pytest.warns(jc.ConvergenceWarning):
        jc.MixtureCure(FORMULA).fit(data, max_steps=1).save(tmp_path / "a.jaxcure")
    loaded = jc.load(tmp_path / "a.jaxcure")
    with pytest.warns(jc.ConvergenceWarning, match="no intervals"):
        assert list(loaded.predict(data[:1]).iloc[0, 2:]) == [0, 1]
    assert not loaded.converged


def test_a_fit_still_travels_between_processes(data):
    fit = jc.MixtureCure(FORMULA).fit(data)
    right = fit.predict(data[:2], times=1)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(data[:2], times=1), right)


@pytest.mark.parametrize("name", ["quoted", "blank", "absorbed", "logic"])
@pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")
def test_formulas_that_have_since_been_corrected_keep_their_saved_meaning(name):
    """The first release wrote the files, and its own predictions for their rows."""
    folder = Path(__file__).parents[1] / "stored/formulas-1"
    right = json.loads((folder / "answers.json").read_text())
    loaded = jc.load(folder / f"{name}.jaxcure")
    assert_allclose(loaded.predict(right["rows"], times=1)["estimate"], right[name], rtol=1e-9)
    if name == "blank":  # its saved rows are fitted again, and their levels have new names
        assert len(loaded.residuals()) == 39
        rows = loaded._contents.call.table
        refit = jc.Transformation("Surv(time, event) ~ C(stage)").fit(rows)
        assert_allclose(*(x.contrast({"C(stage)[T.2.0]": 1})["estimate"] for x in (loaded, refit)))
