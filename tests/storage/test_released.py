"""Every kind of file that a release wrote still opens, says the same, and goes on."""

import json
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support import released
from tests.support.released import ALL_FITS, BOOTSTRAPS, CHECKPOINTS, FITS, JOBS, KEPT, WHOLE
from tests.support.tiers import exhaustive_except

# The keys that format 1 gained after the first release, which a file may lack.
OPTIONAL = {"dot", "settled", "drift", "as in R", "causes", "labels", "no_errors", "ensemble"}
# Predictions from stored numbers differ by rounding, and refits by where a solver stops.
READ = {"rtol": 1e-8, "atol": 1e-12}
REFITTED = {"rtol": 1e-6, "atol": 1e-9}

every_fit = pytest.mark.parametrize("name", ALL_FITS)


def assert_same_columns(ours, theirs, tolerance):
    assert list(ours) == list(theirs)
    for name, right in theirs.items():
        if any(isinstance(value, str) for value in right):
            assert ours[name] == right, name
        else:
            assert_allclose(ours[name], right, err_msg=name, **tolerance)


def unsigned(name, answers):
    """Leave out a single index's direction, which the first release averaged over both signs.

    `tests/models/bayesian/test_alignment.py` checks that only the signs of its draws changed.
    """
    if name != "posterior":
        return answers
    kept = np.array([not term.startswith("index(") for term in answers["tidy"]["term"]])
    tidy = {key: np.array(x, object)[kept].tolist() for key, x in answers["tidy"].items()}
    covariance = np.array(answers["summary"]["covariance"])[np.outer(kept, kept).ravel()]
    return answers | {"tidy": tidy, "summary": answers["summary"] | {"covariance": covariance}}


def assert_released_answers(name, fit, tolerance):
    ours = unsigned(name, released.answers(name, fit))
    theirs = unsigned(name, released.released(released.file_of(name).parent, name))
    assert list(ours) == list(theirs)
    for question, right in theirs.items():
        assert_same_columns(ours[question], right, tolerance)


def keys(value, path=()):
    """The path to every key and to every name of a class."""
    if isinstance(value, list):
        return {found for item in value for found in keys(item, path)}
    if not isinstance(value, dict):
        return {(*path, value)} if path[-1] == "class" else set()
    inner = (keys(item, (*path, key)) | {(*path, key)} for key, item in value.items())
    return set().union(*inner)


def structure(path, optional):
    with zipfile.ZipFile(path) as archive:
        found = keys(json.loads(archive.read("manifest.json")))
    return {key for key in found if not optional.intersection(key)}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def kept_estimates(folder):
    """Every estimate in a checkpoint's parts, sorted."""
    found = []
    for path in folder.glob("part-*.npz"):
        with np.load(path) as part:
            found += [part[name].ravel() for name in part if name.endswith(".estimate")]
    return np.sort(np.concatenate(found))


def estimates_in(table):
    chosen = table[["estimate"]] if "estimate" in table else table.filter(regex=r"^\d+$")
    return np.sort(chosen.to_numpy().ravel())


def test_every_stored_file_has_its_case():
    fits = [*released.KINDS.glob("*.jaxcure"), *released.LATER.glob("*.jaxcure")]
    assert {path.stem for path in fits} == set(ALL_FITS)
    assert {path.name for path in CHECKPOINTS.iterdir() if path.is_dir()} == set(JOBS)


def test_the_later_files_have_every_optional_key():
    paths = map(released.file_of, released.LATER_FITS)
    assert {key[-1] for path in paths for key in structure(path, set())} >= OPTIONAL


@every_fit
def test_a_saved_fit_opens_with_its_table(name):
    fit = released.loaded(name)
    right = released.released(released.file_of(name).parent, name)
    ours = right | {"tidy": released.columns(fit.tidy())}
    assert_same_columns(*(unsigned(name, x)["tidy"] for x in (ours, right)), READ)
    assert fit.status in fit.summary()


@every_fit
@pytest.mark.slow
def test_a_saved_fit_gives_the_released_answers(name):
    assert_released_answers(name, released.loaded(name), READ)


@every_fit
@pytest.mark.slow
def test_a_saved_fit_survives_being_saved_again(name, tmp_path):
    path = tmp_path / "again.jaxcure"
    released.loaded(name).save(path, data=ALL_FITS[name].data)
    assert_released_answers(name, released.loaded(name, path), READ)
    assert structure(path, OPTIONAL) == structure(released.file_of(name), OPTIONAL)


@pytest.mark.parametrize("name", exhaustive_except(BOOTSTRAPS, ALL_FITS))  # which compile anyway
@pytest.mark.slow
def test_a_fresh_fit_is_saved_under_the_released_keys(name, tmp_path):
    path = tmp_path / "fresh.jaxcure"
    optional = OPTIONAL if name in FITS else set()
    released.save(name, released.fitted(name), path)
    assert structure(path, optional) == structure(released.file_of(name), optional)


@pytest.mark.parametrize("name", [name for name in BOOTSTRAPS if ALL_FITS[name].data])
@pytest.mark.slow
def test_a_fit_saved_with_its_data_bootstraps(name):
    ours = released.bootstrapped(name, released.loaded(name), WHOLE)
    right = released.released(CHECKPOINTS, f"bootstrap-{name}")
    assert_same_columns(released.columns(ours), right, REFITTED)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.slow
def test_a_checkpoint_is_recognised_and_extends(job, tmp_path):
    folder = shutil.copytree(CHECKPOINTS / job, tmp_path / "copy")
    before = contents(folder)
    kept = released.replicates(job, KEPT, folder)
    assert contents(folder) == before  # so nothing was fitted again
    assert_array_equal(estimates_in(kept), kept_estimates(folder))

    whole = released.replicates(job, WHOLE, folder)
    assert contents(folder).items() > before.items()
    first = whole[whole["replicate"] < KEPT].reset_index(drop=True)
    pd.testing.assert_frame_equal(first, kept, check_exact=True)
    assert_same_columns(released.columns(whole), released.released(CHECKPOINTS, job), REFITTED)
