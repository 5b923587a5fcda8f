"""Tables 3.5 and 3.6 of Cao (2024), which are one random case-cohort sample of `nwtco`.

That sample is not published, so each figure is set among those of many samples of the same cohort.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxcure as jc
from bench.published import SEED
from bench.tables import print_table

SAMPLES = {3.5: 40, 3.6: 50}  # by table
FORMULA = "Surv(time, event) ~ unfavourable_central + C(stage) + I(age_months / 12)"
_HISTOLOGY = {"unfavourable_central": "unfavourable_local"}
_DESIGN = jc.CaseCohort("subcohort", _HISTOLOGY, q1=0.2, q2=0.5)


def _figures(cure: bool, transform: str, samples: int) -> tuple[pd.DataFrame, int]:
    """The figures of the samples' fits that converged, and the number of the others."""
    cohort = jc.datasets.load("nwtco")
    family = jc.MixtureCure if cure else jc.Transformation
    tail = {"tail": "zero"} if cure else {}
    # Their knot and boundary.
    spline = jc.Spline(degree=1, knots=[cohort["time"].median()], boundary=cohort["time"].max())
    model = family(FORMULA, transform=transform, baseline=spline, **tail)
    tables = []
    for index in range(samples):
        fit = model.fit(_DESIGN.draw(cohort, seed=SEED + index), design=_DESIGN)
        if fit.converged:
            table, before = fit.tidy(), fit._state.design.weighted
            errors = np.sqrt(np.diagonal(before.covariance))
            ipw = table.assign(estimate=before.convergence.reached, std_error=errors)
            tables += [ipw.assign(estimator="ipw"), table.assign(estimator="update")]
    return pd.concat(tables), samples - len(tables) // 2


def main() -> None:
    printed = pd.read_csv(Path(__file__).with_name("cao-2024-wilms.csv"), comment="#")
    keys = ["estimator", "part", "term"]
    for (table, transform), theirs in printed.groupby(["table", "transform"], sort=False):
        samples = SAMPLES[table]
        ours, failed = _figures(table == 3.6, transform, samples)
        groups = ours.groupby(keys)[["estimate", "std_error"]]
        means, spreads = groups.mean(), groups.std()
        rows, outside = [], 0
        for key, row in theirs.set_index(keys).iterrows():
            cells = dict(zip(keys, key, strict=True))
            for name, heading in (("estimate", "Estimate"), ("std_error", "SE")):
                mean, spread = means.loc[key, name], spreads.loc[key, name]
                # Theirs is printed to three places, and its SE comes from 500 bootstraps.
                noise = 1e-6 / 12 + (name == "std_error") * row[name] ** 2 / 1000
                far = abs(row[name] - mean) > 3 * np.sqrt(spread**2 * (1 + 1 / samples) + noise)
                outside += far
                cells[heading] = (
                    f"{mean:z.3f}, SD {spread:.3f} ({row[name]:.3f}){' DIFFERS' * int(far)}"
                )
            rows.append(cells)
        counts = f"{2 * len(rows) - outside} matched, {outside} differing; {failed} fits failed"
        title = f"Cao (2024), Table {table}, {transform.upper()}, {samples} samples"
        print(f"<details><summary>{title}: {counts}</summary>\n")
        print_table(rows)
        print("</details>\n")
