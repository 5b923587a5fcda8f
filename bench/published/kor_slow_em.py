"""Would Kor's Tables 3A and 3B be ours, had he dropped the data sets on which EM is slow?"""

import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxcure as jc
from bench.published import SEED
from bench.published.kor_tables import judged, printed, verdicts
from bench.tables import print_table, with_error

REPLICATES = 1000
LIMITS = (400, 300, 200)
_SCENARIO = jc.scenarios.get("kor-2010-table-3")
_MODEL = _SCENARIO.model["no tail"]
_CELL = ["censoring", "n"]


def _em_steps(censoring: float, n: int) -> np.ndarray:
    """EM's steps on each of the study's data sets, or infinity if it needs more than any limit."""
    data = _SCENARIO.at(censoring=censoring)._setting(n, SEED).source.table(0, REPLICATES)
    arrays = jax.tree.map(lambda x: x.reshape(-1, n, *x.shape[1:]), _MODEL.arrays(data))
    estimate = partial(_MODEL.estimate, solver="em", max_steps=max(LIMITS))
    with jax.enable_x64(True):
        found = jax.device_get(jax.lax.map(estimate, arrays))
    return np.where(found.status == jc.Status.CONVERGED, found.steps, np.inf)


def _figures(errors: pd.Series) -> pd.Series:
    sd = errors.std()
    spread = sd * np.sqrt((errors.kurt() + 2) / (4 * len(errors)))
    figures = {"bias": errors.mean(), "bias_mcse": errors.sem(), "sd": sd, "sd_mcse": spread}
    return pd.Series(figures)


def dropped() -> None:
    published = printed("3")
    sizes = published["n"].unique()
    grid = {"censoring": published["censoring"].unique()}
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        study = jc.study(_SCENARIO, _MODEL, n=sizes, grid=grid, replicates=REPLICATES, seed=SEED)
    fits = study.estimates.query("status == 'converged'").astype({"part": str, "term": str})
    fits = fits.assign(error=fits["estimate"] - fits["truth"], steps=np.inf)
    for (censoring, n), cell in fits.groupby(_CELL):
        fits.loc[cell.index, "steps"] = _em_steps(float(censoring), int(n))[cell["replicate"]]

    rows = []
    for limit in (np.inf, *LIMITS):
        kept = fits[fits["steps"] <= limit]
        ours = kept.groupby([*_CELL, "part", "term"])["error"].apply(_figures).unstack()
        both = judged(published, ours.reset_index(), same=True)
        for (censoring, n), cell in both.groupby(_CELL):
            count = kept.loc[(kept[_CELL] == (censoring, n)).all(axis=1), "replicate"].nunique()
            intercept = cell.set_index("term").loc["Intercept"]
            counts = verdicts(cell)
            rows.append(
                {
                    "censoring": censoring,
                    "n": n,
                    "Most steps": f"{limit:g}".replace("inf", "Any"),
                    "Left out": f"{1 - count / REPLICATES:.1%}",
                    **{
                        f"Intercept's {name}": f"{with_error(intercept, measure)} "
                        f"({intercept[f'{measure}_published']:.3f})"
                        for measure, name in (("bias", "bias"), ("sd", "SD"))
                    },
                    "Matched, of 18": counts["matched"],
                    "Larger": counts["MISSED"],
                    "Smaller": counts["better"],
                }
            )
    print_table(sorted(rows, key=lambda row: (row["censoring"], row["n"])))
