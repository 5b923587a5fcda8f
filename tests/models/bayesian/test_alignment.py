"""The signs of a single index's draws."""

import io
import json
import zipfile
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcure as jc
from jaxcure.models.bayesian.jobs import PosteriorStudy
from jaxcure.models.bayesian.posterior.contents import PosteriorContents, revised
from jaxcure.models.bayesian.sampling.alignment import aligned

STORED = Path(__file__).parents[2] / "stored"
TERM = "index(dose, guess)"
LINK = np.array([-2.0, -1.0, 0.5, 1.0, 3.0])
SHAPE = (4, 1000)


@pytest.fixture(scope="module")
def stored():
    return jc.load(STORED / "fit-1/posterior.jaxcure")


def recorded(stored, degrees):
    """Independent draws at these angles, recorded as a chain does: with a positive first entry."""
    rng = np.random.default_rng(1)
    sampled = stored._sampled
    trace = jax.tree.map(lambda x: rng.uniform(1, 2, (*SHAPE, *x.shape[2:])), sampled.trace)
    true = np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], axis=-1)
    link = LINK + rng.normal(0, 0.1, (*SHAPE, 5))
    turned = true[..., :1] < 0
    direction, link = np.where(turned, -true, true), np.where(turned, link[..., ::-1], link)
    units = direction / sampled.target.design.index.spread
    trace.coefficients[..., 2:4] = units / np.linalg.norm(units, axis=-1, keepdims=True)
    trace.watched[..., 5:10] = link
    draws = trace.draws._replace(direction=direction, link=link)
    return true, trace._replace(draws=draws, divergent=np.zeros(SHAPE, bool))


def opened(stored, trace, tmp_path):
    """Write the draws as they are, as the first release did, and load them."""
    run = stored._sampled.run._replace(chains=SHAPE[0], draws=SHAPE[1])
    sampled = replace(stored._sampled, trace=trace, run=run)
    path = tmp_path / "unaligned.jaxcure"
    jc.Posterior(PosteriorContents(sampled, stored._contents.call, stored._contents.text)).save(
        path
    )
    return jc.load(path)


@pytest.mark.filterwarnings("ignore::FutureWarning")  # ArviZ announces its 1.0
@pytest.mark.slow
def test_chains_on_either_side_of_zero_are_one_mode(stored, tmp_path):
    degrees = np.random.default_rng(0).normal(88, 10, SHAPE)
    true, trace = recorded(stored, degrees)
    assert abs(trace.coefficients[..., 3].mean()) < 0.2  # which is what was reported
    fit = opened(stored, trace, tmp_path)
    units = true / stored._sampled.target.design.index.spread
    units /= np.linalg.norm(units, axis=-1, keepdims=True)
    assert_allclose(fit.draws[..., 2:4], units)
    assert_allclose(fit.tidy()["estimate"][2:4], units.mean(axis=(0, 1)))
    assert "note" not in fit.tidy()
    assert_allclose(fit.curve(TERM, [-2.5, 2.5])["estimate"], LINK[[0, -1]], atol=0.01)
    assert_allclose(fit._sampled.trace.watched[..., 5:10].mean(axis=(0, 1)), LINK, atol=0.01)
    text = " ".join(str(fit).split())
    assert "Status converged" in text
    assert "another seed may reverse" in text
    assert "WARNING" not in text
    assert "held positive" not in text
    assert revised(fit._contents.text, fit._sampled) == fit._contents.text
    pytest.importorskip("arviz")
    export = fit.to_arviz(log_likelihood=False).posterior
    assert_allclose(export[f"incidence {TERM}"].mean(["chain", "draw"]), LINK, atol=0.01)
    assert_allclose(export["incidence"][..., 2:4], units)


def test_r_hat_ignores_the_sign_and_still_sees_two_modes(stored, tmp_path):
    noise = np.random.default_rng(0).normal(0, 5, SHAPE)
    _, trace = recorded(stored, 45 + noise)
    other = np.arange(4)[:, None, None] < 2
    trace.coefficients[..., 2:4] *= np.where(other, -1, 1)
    trace.draws.direction[:] *= np.where(other, -1, 1)
    trace.draws.link[:2] = trace.draws.link[:2, :, ::-1].copy()
    trace.watched[..., 5:10] = trace.draws.link
    assert opened(stored, trace, tmp_path).status == "converged"
    _, trace = recorded(stored, np.where(other[..., 0], 20, 80) + noise)
    assert opened(stored, trace, tmp_path).status == "unmixed"


def test_a_direction_that_the_data_hardly_fix(stored, tmp_path):
    _, trace = recorded(stored, np.random.default_rng(0).uniform(-30, 110, SHAPE))
    fit = opened(stored, trace, tmp_path)
    assert fit.converged
    assert f"WARNING: The data hardly fix the direction of {TERM}" in str(fit)
    assert fit.tidy()["note"].tolist() == ["", "", *["direction uncertain"] * 2]
    assert "DIRECTION UNCERTAIN" in fit.plot(kind="index").get_title()
    with pytest.warns(jc.ConvergenceWarning, match="hardly fix"):
        fit.curve(TERM)
    fit.curve("smooth(age)")  # with no warning, which would be an error


def test_correlated_variables_are_aligned_by_their_index(stored):
    """Every weighting that is not nearly a contrast then gives the same index."""
    design = stored._sampled.target.design
    close = replace(design.index, correlation=np.array([[1, 0.99], [0.99, 1]]))
    wide = 45 + 80 * np.cos(np.random.default_rng(0).uniform(0, np.pi, SHAPE))
    true, trace = recorded(stored, wide)
    assert_allclose(aligned(replace(design, index=close), trace, np).draws.direction, true)


def test_a_study_takes_the_side_of_the_truth(stored):
    design = stored._sampled.target.design
    true, trace = recorded(stored, np.random.default_rng(0).normal(100, 10, SHAPE))
    with jax.enable_x64(True):
        found = jax.jit(lambda truth: aligned(design, trace, jnp, truth).draws.direction)
        for truth, side in [([0.6, 0.8], 1), ([np.nan, 0.8], 1), ([0.6, -0.8], -1)]:
            assert_array_equal(found(np.r_[np.nan, 1, truth]), side * true)
        assert_array_equal(found(np.full(4, np.nan)), -true)  # whose first entry is positive


@pytest.mark.parametrize("folder", ["fit-1", "fit-1-kinds"])
def test_a_released_file_changes_only_in_its_signs(folder):
    path = STORED / folder / "posterior.jaxcure"
    fit = jc.load(path)
    with zipfile.ZipFile(path) as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == 1
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        arrays = [np.load(io.BytesIO(archive.read(name))) for name in names]
    ours = fit.draws
    [theirs] = [x for x in arrays if x.shape == ours.shape and np.all(x[..., 0] == ours[..., 0])]
    signs = np.sign(ours[..., 2:3])
    assert 0 < np.mean(signs < 0) < 0.5
    ours[..., 2:4] *= signs
    assert_array_equal(ours, theirs)


@pytest.mark.slow
def test_a_study_knows_the_truth_and_marks_its_checkpoints(monkeypatch):
    """The job is caught before it runs, since its chains take half a minute to compile."""
    build = PosteriorStudy.job

    def caught(*arguments):
        raise InterruptedError(*build(*arguments))

    monkeypatch.setattr(PosteriorStudy, "job", caught)
    with pytest.raises(InterruptedError) as stopped:
        jc.study(jc.scenarios.get("liu-2019-table-2-2"), n=200, replicates=2, seed=1)
    job, method = stopped.value.args
    assert_allclose(job.truth[2:4], 0.5**0.5)
    assert method["the sign of the index"] == "aligned"
    assert "opposite sign" in method["the sign of the index"].caution
