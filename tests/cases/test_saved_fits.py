"""A saved fit that was edited runs nothing, and costs nothing to refuse."""

import io
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxcure as jc


@pytest.fixture
def mixture():
    return jc.MixtureCure("Surv(time, event) ~ treatment", incidence="treatment")


def rewrite(path, member, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members[member] = change(members[member])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_load_runs_no_code(mixture, e1684, tmp_path, monkeypatch):
    """Loading an edited file, and predicting from it, runs nothing that the file holds."""

    def edit(content):
        manifest = json.loads(content)
        manifest["model"]["arguments"]["incidence"] = "center(open('touched','w')) ~ treatment"
        return json.dumps(manifest)

    monkeypatch.chdir(tmp_path)
    mixture.fit(e1684).save("fit.jaxcure")
    rewrite("fit.jaxcure", "manifest.json", edit)
    with pytest.raises(jc.DataError):
        jc.load("fit.jaxcure").predict({"treatment": 1})
    assert not (tmp_path / "touched").exists()


def test_load_refuses_an_impossible_array(mixture, e1684, tmp_path):
    """An array whose header claims 80 TB is a damaged file, and so a DataError."""
    header, path = io.BytesIO(), tmp_path / "fit.jaxcure"
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(header, claim)
    mixture.fit(e1684).save(path)
    rewrite(path, "0.npy", lambda _: header.getvalue() + bytes(24))
    with pytest.raises(jc.DataError):
        jc.load(path)


@pytest.mark.parametrize("option", ["formula", "incidence", "time_scale", "background"])
@pytest.mark.parametrize(
    "text",
    ["center({0}) ~ arm", "arm + center({0})", "Q({0})", "{{{0}}}", "strata({0})", "cluster({0})",
     "`arm` + scale(`x`, {0})", "smooth({0})", "Surv(center({0}), event) ~ arm"],
)  # fmt: skip
def test_no_option_of_a_saved_model_runs_code(option, text, tmp_path, monkeypatch):
    def edit(content):
        manifest = json.loads(content)
        manifest["model"]["arguments"][option] = text.format("open('touched','w')")
        return json.dumps(manifest)

    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).parents[1] / "stored/fit-1/family.jaxcure", "fit.jaxcure")
    rewrite("fit.jaxcure", "manifest.json", edit)
    with pytest.raises(jc.DataError):
        jc.load("fit.jaxcure").residuals()
    assert not (tmp_path / "touched").exists()
