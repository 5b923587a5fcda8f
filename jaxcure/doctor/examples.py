"""One small analysis for each family of estimators, on the bundled data.

`python -m jaxcure.doctor.examples` stores their results on a CPU as the reference values. Those
show that devices agree. That the estimators are right is shown by the tests against other software.
"""

import json
import warnings
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcure as jc

_STORED = Path(__file__).with_name("reference.json")
_SEED = 1
_REPLICATES = 4
_RELAPSE = "Surv(time, event) ~ unfavourable_central + stage"
_DEATH = "Surv(time, cause) ~ age"

# In standard errors. A smooth maximum is found to 1e-8, and a rank equation only to within its
# steps. Markov chains part ways after one rounding error, and then agree within Monte Carlo error.
_SMOOTH = 1e-5
_BY_RANKS = 0.05
_BY_SAMPLING = 0.2


class Example(NamedTuple):
    """A model, its data and options, and how closely two devices must agree on it."""

    model: Any
    data: pd.DataFrame
    options: Mapping[str, Any] = MappingProxyType({"starts": 1})
    tolerance: float = _SMOOTH

    def fit(self, device: str) -> Any:
        """Fit the model on a device."""
        return self.model.fit(self.data, device=device, **self.options)

    def results(self, device: str) -> np.ndarray:
        """Compute a row of standard errors, one of estimates, and one for each replicate."""
        with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
            fit = self.fit(device)
            found = fit.tidy()[["std_error", "estimate"]].to_numpy().T
            if "bootstrap" not in self.model.supports():
                return found
            # These weights leave no row out, so no replicate of small data reaches a boundary.
            drawn = fit.bootstrap(
                _REPLICATES, seed=_SEED, method="exponential", device=device, progress=False
            )
        return np.vstack([found, drawn.estimates])


def _exponential(theta: Mapping[str, Any], subject: Mapping[str, Any]) -> Any:
    log_rate = theta["log_rate"] + subject["latency"] @ theta["latency"]
    return subject["event"] * log_rate - subject["time"] * jnp.exp(log_rate)


@cache
def examples() -> dict[str, Example]:
    """List the analyses by name."""
    wilms = jc.datasets.load("nwtco").iloc[::4]
    heart = jc.datasets.load("stanford_heart")
    cox = jc.Transformation(_RELAPSE)
    histology = {"unfavourable_central": "unfavourable_local"}
    case_cohort = jc.CaseCohort("subcohort", histology, q1=0.3, q2=1.0)
    fads = jc.FADS("srs", histology, "stratum", cuts=jc.Cuts([365]), sizes=(300, 20))
    likelihood: Any = jc.MaximumLikelihood  # whose fields are not its constructor's arguments
    own = likelihood(_exponential, _RELAPSE, parameters={"log_rate": -9.0})
    bayesian = jc.BayesianCure("Surv(time, event) ~ age", "1")
    return {
        "Mixture": Example(jc.MixtureCure(_RELAPSE), wilms),
        "Weibull mixture": Example(jc.MixtureCure(_RELAPSE, baseline="weibull"), wilms),
        "Promotion time": Example(jc.PromotionTimeCure(_RELAPSE, transform="po"), wilms),
        "Cox": Example(cox, wilms),
        "Spline baseline": Example(jc.Transformation(_RELAPSE, baseline="spline"), wilms),
        "Accelerated failure time": Example(jc.AFTCure(_RELAPSE), wilms, tolerance=_BY_RANKS),
        "Copula": Example(jc.CopulaCure(_DEATH, copula=jc.Clayton(tau=0.2)), heart),
        "Cumulative incidence": Example(jc.CumulativeIncidence(_DEATH, horizon=250), heart),
        "Fine-Gray": Example(jc.FineGray(_DEATH), heart),
        "Competing mixture": Example(jc.CompetingMixture(_DEATH), heart),
        "Bayesian": Example(bayesian, heart, {"seed": _SEED, "progress": False}, _BY_SAMPLING),
        "Own likelihood": Example(own, wilms),
        "Case-cohort": Example(cox, case_cohort.draw(wilms, seed=_SEED), {"design": case_cohort}),
        "FADS": Example(cox, fads.draw(wilms, seed=_SEED), {"design": fads}),
    }


def reference_values() -> dict[str, np.ndarray]:
    """Read the stored results of each analysis."""
    return {name: np.array(rows) for name, rows in json.loads(_STORED.read_text()).items()}


if __name__ == "__main__":
    found = {
        name: example.results("cpu").round(12).tolist() for name, example in examples().items()
    }
    lines = (
        f"{json.dumps(name)}: {json.dumps(rows, allow_nan=False)}" for name, rows in found.items()
    )
    _STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
