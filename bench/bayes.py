"""The Bayesian samplers' speed and agreement, and tests that they draw from the posterior."""

import importlib.util
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxcure as jc
from bench import geweke, prior_draws
from bench.measure import in_a_new_process
from bench.tables import print_table
from jaxcure.models.bayesian.posterior.curves import coefficients, find

SEED = 1
_HDSD = Path(__file__).resolve().parents[2] / "shared" / "data" / "hdsd.csv"
_HDSD_MODEL = jc.BayesianCure(
    "Interval(left, right) ~ male + noadyn + tr360 + smooth(age)",
    "male + noadyn + index(tr360, age)",
)
_LONG = {"warmup": 2500, "draws": 7500}  # as in the thesis
_JOINT_DATA_SETS, _RANKED_DATA_SETS, _RANKED_ROWS, _BINS = 200_000, 1000, 60, 10


def _case(name: str) -> tuple[jc.BayesianCure, pd.DataFrame]:
    if name == "hdsd":
        return _HDSD_MODEL, pd.read_csv(_HDSD)
    scenario = jc.scenarios.get("liu-2019-table-2-2")
    sigma = "estimate" if name.endswith("estimated") else 0
    return replace(scenario.model, sigma=sigma), scenario.sample(500, SEED)


def _first_entry_positive(fit: jc.Posterior) -> np.ndarray:
    """The draws under a rule of sign that ignores the other draws, as exact comparisons need."""
    draws, index = fit.draws, np.flatnonzero(fit.tidy()["term"].str.startswith("index("))
    draws[:, :, index] *= np.sign(draws[:, :, index[:1]])
    return draws


def _timed(name: str, sampler: str) -> tuple[dict[str, Any], np.ndarray]:
    (model, rows), seconds = _case(name), []
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        for _ in range(2):
            began = time.perf_counter()
            fit = model.fit(rows, seed=SEED, sampler=sampler, **_LONG)
            seconds.append(time.perf_counter() - began)
    table, least = fit.tidy(), fit._sampled.mixing.ess.min()
    return {
        "Data": name,
        "Sampler": sampler,
        "First fit, s": f"{seconds[0]:.1f}",
        "Compiled, s": f"{seconds[1]:.1f}",
        "ESS of coefficients": f"{table['ess'].min():,.0f} to {table['ess'].max():,.0f}",
        "Least ESS, with curves": f"{least:,.0f}",
        "That a second": f"{least / seconds[1]:,.0f}",
        "Largest R-hat": f"{table['r_hat'].max():.3f}",
        "Divergences": int(fit._sampled.trace.divergent.sum()),
    }, _first_entry_positive(fit)


def _agreement(gibbs: np.ndarray, nuts: np.ndarray) -> str:
    """The largest z of the shares of draws below common quantiles, which need no moments."""
    import arviz

    cuts = np.quantile(np.concatenate([gibbs, nuts]), [0.025, 0.25, 0.5, 0.75, 0.975], axis=(0, 1))
    scores = []
    for (_, term), cut in np.ndenumerate(cuts):
        below = [1.0 * (draws[:, :, term] < cut) for draws in (gibbs, nuts)]
        errors = [np.ravel(arviz.mcse(x, method="mean"))[0] for x in below]
        scores.append((below[0].mean() - below[1].mean()) / np.hypot(*errors))
    return f"{np.abs(scores).max():.1f} of {len(scores)}"


def speed() -> None:
    samplers = ["gibbs", "nuts"] if importlib.util.find_spec("blackjax") else ["gibbs"]
    names = ["n = 500, sigma 0", "n = 500, sigma estimated", *["hdsd"] * _HDSD.exists()]
    if "nuts" not in samplers:
        print("NUTS is left out, as BlackJAX is not installed.\n")
    if "hdsd" not in names:
        print("hdsd is not in ../shared/data, so it was not timed.\n")
    rows = []
    for name in names:
        found, draws = zip(*(in_a_new_process(_timed, name, x) for x in samplers), strict=True)
        agreement = _agreement(*draws) if len(draws) == 2 else ""
        rows += [row | {"Largest z between them": agreement} for row in found]
    print_table(rows)
    if _HDSD.exists():
        with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
            fits = [_HDSD_MODEL.fit(pd.read_csv(_HDSD), seed=seed) for seed in range(1, 21)]
        r_hat = np.max([fit.tidy()["r_hat"].max() for fit in fits])
        print(
            f"At the default lengths hdsd converges for {sum(x.converged for x in fits)} of 20 "
            f"seeds. The largest R-hat of a coefficient is {r_hat:.4f}.\n"
        )


def _beside_the_maximum() -> None:
    rows = []
    for n in (500, 5000):
        data = jc.scenarios.get("liu-2019-table-2-2").sample(n, SEED)
        terms = "Interval(left, right) ~ x + v", "z + w1 + w2"
        top, posterior = (
            jc.MixtureCure(*terms).fit(data),
            jc.BayesianCure(*terms).fit(data, seed=SEED),
        )
        top, posterior = top.tidy(), posterior.tidy()
        gaps = (posterior["estimate"] - top["estimate"]) / top["std_error"]
        ratios = posterior["std_error"] / top["std_error"]
        rows.append(
            {
                "Rows": n,
                "Largest gap, in standard errors": f"{gaps.abs().max():.2f}",
                "Posterior SD over standard error": f"{ratios.min():.2f} to {ratios.max():.2f}",
            }
        )
    print_table(rows)


def _ranks() -> dict[str, Any]:
    """Simulation-based calibration (Talts and others 2018) of whole fits, as users call them."""
    rng = np.random.default_rng(SEED)
    rows = prior_draws.covariates(rng, _RANKED_ROWS)
    truth = prior_draws.draw_truth(rng, _RANKED_DATA_SETS)
    (z, x), w = (rows[name] for name in "zx"), rows[["w1", "w2"]].std().to_numpy()
    slope, direction = truth.incidence[:, 1] / z.std(ddof=0), truth.direction / w
    log_risk = truth.latency[:, 0] / x.std(ddof=0)
    known = np.column_stack(
        [
            truth.incidence[:, 0] - slope * z.mean(),
            slope,
            direction / np.linalg.norm(direction, axis=1, keepdims=True),
            truth.sigma,
            log_risk,
            truth.masses.sum(axis=1) * np.exp(-log_risk * x.mean()),
            truth.latency[:, 1:] @ prior_draws.smooth_basis(rows)[0],
        ]
    )
    shares = []
    for k, (left, right) in enumerate(
        zip(*prior_draws.draw_outcomes(rng, rows, truth), strict=True)
    ):
        if np.isinf(right).all():  # leaving data sets out by their outcomes keeps the ranks uniform
            continue
        with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
            data = rows.assign(left=left, right=right)
            fit = prior_draws.MODEL.fit(data, seed=k, chains=2, warmup=300, draws=500)
        curves = [
            coefficients(fit._sampled, find(fit._sampled, name))[1]
            for name in ("baseline", "smooth(v)")
        ]
        draws = np.concatenate(_first_entry_positive(fit))
        draws = np.c_[draws, curves[0].sum(axis=1), curves[1][:, 0]]
        # 99 draws well apart, so that the truth has 100 equally likely ranks.
        shares.append(np.sum(draws[10::10] < known[k], axis=0))
    counts = [np.bincount(ranks // _BINS, minlength=_BINS) for ranks in np.transpose(shares)]
    names = [*fit.tidy()["term"], "L at the boundary", "smooth(v) at 0"]
    p_values = {
        name: f"{stats.chisquare(c).pvalue:.3f}" for name, c in zip(names, counts, strict=True)
    }
    return {"Data sets": f"{len(shares):,}", **p_values}


def exactness() -> None:
    _beside_the_maximum()
    rows = []
    for name, whole in (("The augmentation and the index's turn", False), ("Whole sweeps", True)):
        z = geweke.z_scores(_JOINT_DATA_SETS, SEED, whole=whole)
        rows.append({"Joint test": name, "Statistics": len(z), "Largest z": f"{z.abs().max():.2f}"})
    print_table(rows)
    print("The p-values of uniform ranks:\n")
    print_table([_ranks()])
