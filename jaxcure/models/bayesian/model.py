"""The Bayesian doubly semiparametric mixture cure model."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxcure.data.cohort import Cohort, Grouping, names_of
from jaxcure.data.formula import parse_formula
from jaxcure.data.layout import Layout
from jaxcure.data.messages import refuse_rows
from jaxcure.data.table import Table
from jaxcure.engine.checkpoint import choose_seed
from jaxcure.engine.devices import find_devices, placing_on
from jaxcure.engine.executor import Placement
from jaxcure.errors import ConvergenceWarning, DataError
from jaxcure.kernels.baselines.base import Baseline
from jaxcure.kernels.estimator import Estimate
from jaxcure.kernels.links import Logit
from jaxcure.kernels.resampling import as_threefry
from jaxcure.kernels.sample import Arrays, padded_size
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.transforms import ProportionalHazards
from jaxcure.models.base import Model
from jaxcure.models.baselines import Spline, describe_baseline, landmarks_of, smooth_baseline
from jaxcure.models.bayesian.jobs import CHAINS, DRAWS, WARMUP, PosteriorStudy, plan_run, run_chains
from jaxcure.models.bayesian.posterior.contents import PosteriorContents, revised
from jaxcure.models.bayesian.posterior.fit import Posterior
from jaxcure.models.bayesian.posterior.saving import unpacked_posterior
from jaxcure.models.bayesian.posterior.state import PosteriorData, PosteriorState
from jaxcure.models.bayesian.priors import Priors
from jaxcure.models.bayesian.sampling import estimator
from jaxcure.models.bayesian.sampling.density import BayesianSpec, PosteriorDensity, prepare
from jaxcure.models.bayesian.sampling.design import PARTS
from jaxcure.models.bayesian.terms import SplitTerms, check_curves, split_curves
from jaxcure.models.fit_options import FitOptions
from jaxcure.models.hazard.checks import check_smooth
from jaxcure.models.hazard.mixture import SIGNS, describe_tail, mixture_terms
from jaxcure.models.hazard.smooth.spec import SmoothSpec
from jaxcure.models.hazard.structures import Mixture
from jaxcure.models.ratios import UNCURED_ODDS, RatioNames, named_ratios
from jaxcure.models.reading import call_of, read_cohort, resolve_formulas, traced_input
from jaxcure.models.support import Support
from jaxcure.options import one_of
from jaxcure.results.state import Description
from jaxcure.storage.call import Call
from jaxcure.storage.options import stored
from jaxcure.storage.solutions import unpacked_text

_ESTIMATE = "estimate"
_MOST_SUBJECTS = 2_000_000
_MIXTURE = "Use MixtureCure."
_FROM_ZERO = f"its samplers follow each subject from time 0. {_MIXTURE}"
_NO_MAXIMUM = "it samples a posterior, and finds no maximum."
_REASONS = {
    "entry": f"entry times: {_FROM_ZERO}",
    "id": f"counting-process rows: {_FROM_ZERO}",
    "strata": f"strata(): its samplers and priors are for one baseline. {_MIXTURE}",
    "background": f"background: its samplers count every event as the disease's. {_MIXTURE}",
    "cluster": "cluster(): a posterior takes the subjects for independent, and has no sandwich "
    f"variance to correct that. {_MIXTURE}",
    "design": "two-phase design: a posterior would take sampling weights for numbers of subjects, "
    f"and be too narrow. {_MIXTURE}",
    "em": f"solver='em': {_NO_MAXIMUM}",
    "profile": f"profile intervals: {_NO_MAXIMUM} tidy() gives credible intervals.",
    "compare": f"AIC or BIC: {_NO_MAXIMUM} Use to_arviz(), and then arviz.compare.",
    **dict.fromkeys(("ridge", "firth", "sparse"), "penalty: its priors do that job. Use Priors()."),
    "bootstrap": "bootstrap: its draws already give the intervals.",
    "cross_validate": "cross-validation: each fold would need chains of its own. Use to_arviz(), "
    "and then arviz.loo.",
    "residuals": "residuals: they are those of one fitted curve, and each draw has its own.",
}


@stored("BayesianCure", "formula incidence baseline tail sigma priors")
class BayesianCure(Model):
    """The Bayesian mixture cure model, with smooth terms and a single index (Liu 2019, chapter 2).

    `S(t) = 1 - p + p exp(-L(t) exp(x'b + f(v)))`, where `logit p = z'a + g(w'xi) + e`. `L` is a sum
    of I-splines, `f` and `g` are quadratic B-splines with mean zero, `xi` has length one, and the
    individual effect `e` is normal. The draws of `xi` are aligned in sign, so that their mean has a
    positive first entry.

    Args:
        formula: `"Interval(left, right) ~ x + smooth(v)"`, or the same with `Surv(time, event)`.
        incidence: The terms, with `smooth(v)` and one `index(w1, w2)` if wanted. Both take `df`,
            which is 5 by default. The default is the latency terms, without their offsets.
        baseline: A `Spline`. The default is `Spline()`, as in `MixtureCure`.
        tail: `"zero"` counts a row censored strictly after the last event as cured, as in
            `MixtureCure`. `"none"` does not, which is Liu's likelihood.
        sigma: The standard deviation of `e`: 0 for none, another number, or `"estimate"`. The data
            say almost nothing about it.
        priors: A `Priors`. The default is Liu's.

    Raises:
        ValueError: A formula cannot be read or has entry times, strata or clusters, or an option
            is invalid.

    Example:
        >>> model = jc.BayesianCure("Surv(time, event) ~ smooth(age)", incidence="mismatch_score")
    """

    formula: str = eqx.field(static=True)
    incidence: str | None = eqx.field(static=True)
    baseline: Spline = eqx.field(static=True)
    tail: str = eqx.field(static=True)
    sigma: float | str = eqx.field(static=True)
    priors: Priors = eqx.field(static=True)

    def __init__(
        self,
        formula: str,
        incidence: str | None = None,
        *,
        baseline: Spline | None = None,
        tail: str = "zero",
        sigma: float | str = 0.0,
        priors: Priors | None = None,
    ) -> None:
        if not isinstance(baseline, Spline | None):
            raise ValueError(f"baseline must be a Spline(...); got {baseline!r}.")
        if not isinstance(priors, Priors | None):
            raise ValueError(f"priors must be a Priors(...); got {priors!r}.")
        known = isinstance(sigma, Real) and not isinstance(sigma, bool) and 0 <= sigma < math.inf
        if not known and not (isinstance(sigma, str) and sigma == _ESTIMATE):
            raise ValueError(f"sigma must be a number, 0 or more, or 'estimate'; got {sigma!r}.")
        self.formula = formula
        self.incidence = incidence
        self.baseline = baseline or Spline()
        self.tail = one_of("tail", tail, ["zero", "none"])
        self.sigma = float(sigma) if known else sigma
        self.priors = priors or Priors()

    def spec(self, sandwich: bool = False) -> SmoothSpec:
        structure = Mixture(ProportionalHazards(), Logit(), zero_tail=self.tail == "zero")
        return SmoothSpec(structure, cast(Baseline, smooth_baseline(self.baseline, False, False)))

    def supports(self) -> Support:
        return Support(
            {"intervals", "weights", "follow_up", "cure", "draws"},
            routines={"study": PosteriorStudy, "restore": self._restored},
            refusals={name: f"BayesianCure takes no {x}" for name, x in _REASONS.items()},
        )

    def _restored(self, contents: Mapping[str, Any], call: Call) -> Posterior:
        """Rebuild the posterior from a saved fit."""
        names = {part: tuple(own["names"]) for part, own in contents["encoders"].items()}
        sampled = unpacked_posterior(contents, self._assumptions(names), self.layout())
        if call.table is not None:
            seen, target = self._prepared(call.table, call.options["weights"], None)
            sampled = replace(sampled, seen=seen, target=target)
        return Posterior(
            PosteriorContents(sampled, call, revised(unpacked_text(contents), sampled))
        )

    def _split(self) -> SplitTerms:
        return split_curves(mixture_terms(self.formula, self.incidence))

    def layout(self) -> Layout:
        response = parse_formula(self.formula)[0]
        parts = self._split().parts
        return Layout(response, parts, (), None, landmarks=landmarks_of(self.baseline))

    def check_data(self, cohort: Cohort) -> None:
        super().check_data(cohort)
        check_curves(self._split().shape, cohort)
        if not (names := names_of(self.labels(cohort))):
            raise DataError("The model has no coefficients. Give the incidence an intercept.")
        if names.count(("incidence", "sigma")) > 1:
            raise DataError("The column 'sigma' has the name of a parameter. Rename it.")
        check_smooth(self.spec(), self.layout(), cohort)

    def labels(self, cohort: Cohort) -> pd.DataFrame:
        terms = {part: [*cohort.encoders[part].names] for part in PARTS}
        if (index := self._split().shape.index) is not None:
            terms["incidence"] += [f"{index.name}[{x}]" for x in cohort.encoders[index.key].names]
        terms["incidence"] += ["sigma"] * (self.sigma == _ESTIMATE)
        pairs = [(part, term) for part in PARTS for term in terms[part]]
        return pd.DataFrame(pairs, columns=["part", "term"])

    def _assumptions(self, names: dict[str, tuple[str, ...]]) -> BayesianSpec:
        """Build the specification with its priors, given the names of each part's linear terms."""
        priors = self.priors
        unknown = self.sigma == _ESTIMATE
        return BayesianSpec(
            spec=self.spec(),
            shape=self._split().shape,
            normals=tuple(priors._normal(part, names[part]) for part in PARTS),
            tau=np.array([priors.tau_shape, priors.tau_rate]),
            sigma=None if unknown or self.sigma == 0 else np.array(self.sigma),
            sigma_prior=np.array([priors.sigma_shape, priors.sigma_scale]) if unknown else None,
        )

    def _assumptions_for(self, cohort: Cohort) -> BayesianSpec:
        return self._assumptions({part: cohort.encoders[part].names for part in PARTS})

    def ratio_names(self, cohort: Cohort) -> RatioNames:
        odds = UNCURED_ODDS + ", at the same individual effect" * (self.sigma != 0)
        hazards = named_ratios(cohort, "latency", "Hazard ratio among the uncured")
        return named_ratios(cohort, "incidence", odds) | hazards

    def _describe(self, cohort: Cohort, target: PosteriorDensity) -> Description:
        terms = mixture_terms(self.formula, self.incidence)
        response = self.layout().response
        mesh = jax.tree.map(lambda x: x[None], target.mesh)
        baseline = describe_baseline(self.baseline, mesh)
        effect = "sigma estimated" if self.sigma == _ESTIMATE else f"sigma = {self.sigma:g}"
        facts = {
            "Response": str(response),
            "Incidence": f"{terms['incidence']} (logit link, {effect})",
            "Latency": f"{terms['latency']} ({ProportionalHazards()})",
            "Baseline": f"{baseline}, {describe_tail(self.tail, cohort)}",
            "Priors": self.priors._describe(),
        }
        return Description("Bayesian mixture cure model", facts, SIGNS, response.label)

    def _prepared(
        self, data: Table, weights: str | ArrayLike | None, device: str | None
    ) -> tuple[PosteriorData, PosteriorDensity]:
        """Read a table, and build its posterior density with one padded row for each subject."""
        cohort = read_cohort(self, data, weights, Grouping(), self.layout())
        subjects = _subjects(cohort)
        padded = np.resize(subjects, padded_size(len(subjects)))
        arrays = jax.tree.map(lambda x: x[padded], cohort.arrays)
        used = 1.0 * (np.arange(len(padded)) < len(subjects))
        with jax.default_device(find_devices(device)[0]), own_settings():
            target, _ = jax.device_get(prepare(self._assumptions_for(cohort), arrays, used))
        return PosteriorData(cohort, subjects), target

    def fit(
        self,
        data: Table,
        *,
        seed: int | None = None,
        chains: int = CHAINS,
        draws: int = DRAWS,
        warmup: int = WARMUP,
        sampler: str = "gibbs",
        target_accept: float | None = None,
        weights: str | ArrayLike | None = None,
        device: str | None = None,
        strategy: str = "auto",
        progress: bool | None = None,
    ) -> Posterior:
        """Sample the posterior.

        Args:
            data: A DataFrame or a dict of columns. Rows that lack a covariate, event or weight
                are dropped, and counted in the summary.
            seed: The same seed gives the same draws on the same device.
            chains: How many chains to run, each from its own random start.
            draws: How many iterations of each chain to keep.
            warmup: How many iterations come before those, to tune the sampler.
            sampler: `"gibbs"`, or `"nuts"`, which needs the `bayes` extra.
            target_accept: The acceptance rate at which the warm-up aims: by default 0.8 for Gibbs
                and 0.9 for NUTS. A higher one takes shorter steps.
            weights: Frequencies, as a column name or one whole number per row.
            device: Where the chains run, as for `Fit.bootstrap`.
            strategy: How the chains share a device, as for `Fit.bootstrap`.
            progress: Whether to show a progress bar, as for `Fit.bootstrap`.

        Returns:
            The draws, with their summaries and predictions.

        Raises:
            DataError: The data cannot be used; the message names the column, rows and remedy.
            ValueError: An option is invalid.

        Warns:
            ConvergenceWarning: The chains mixed poorly, NUTS diverged, or the data hardly fix the
                direction of an index.

        Example:
            >>> jc.BayesianCure("Surv(time, event) ~ age", "1").fit(heart, seed=1).draws.shape
            (4, 2500, 2)
        """
        run = plan_run(chains, draws, warmup, sampler, target_accept)
        seed = choose_seed(seed, None)
        placement = Placement(device, strategy)
        model, frame, _, dot = resolve_formulas(self, data, FitOptions(weights))
        seen, target = model._prepared(frame, weights, device)
        with placing_on(device):
            trace = run_chains(target, run, seed, placement, progress)
        sampled = PosteriorState(
            description=model._describe(seen.cohort, target),
            names=seen.cohort.names,
            encoders=seen.cohort.encoders,
            follow_up=seen.cohort.follow_up,
            target=target,
            run=run,
            seed=seed,
            trace=trace,
            seen=seen,
        )
        if trouble := sampled.alerts():
            # Level 3 is the caller, past equinox's method wrapper.
            warnings.warn(trouble, ConvergenceWarning, stacklevel=3)
        call = call_of(model, frame, {"weights": weights}, dot)
        return Posterior(PosteriorContents(sampled, call, device=device))

    def estimate(
        self,
        arrays: Arrays,
        weights: Float[Array, " n"] | ArrayLike | None = None,
        *,
        key: PRNGKeyArray,
        chains: int = CHAINS,
        draws: int = DRAWS,
        warmup: int = WARMUP,
        sampler: str = "gibbs",
        target_accept: float | None = None,
    ) -> Estimate:
        """Find the posterior mean and covariance as a pure function, for your own `jit` and `vmap`.

        Call it inside `with jax.enable_x64(True):`, entered outside any `jit`. It neither warns
        nor raises about values: read `status`.

        Args:
            arrays: The data, as `arrays` makes them.
            weights: 1 for each row, or 0 for a deleted row.
            key: A random key, such as `jax.random.key(1)`.
            chains: How many chains to run.
            draws: How many iterations of each chain to keep.
            warmup: How many iterations come before those.
            sampler: `"gibbs"` or `"nuts"`.
            target_accept: The acceptance rate at which the warm-up aims, as for `fit`.

        Returns:
            The posterior mean and covariance of the coefficients, and the status, as arrays.

        Raises:
            RuntimeError: Double precision is off.
            DataError: The arrays lack a field that the model needs, or have the wrong shapes.
            ValueError: An option is invalid, the priors name terms, or the arrays have subjects
                or clusters.

        Example:
            >>> model = jc.BayesianCure("Surv(time, event) ~ age", "1")
            >>> with jax.enable_x64(True):
            ...     estimate = model.estimate(model.arrays(heart), key=jax.random.key(1), draws=100)
            >>> estimate.coefficients.shape
            (2,)
        """
        run = plan_run(chains, draws, warmup, sampler, target_accept)
        arrays, weights = traced_input(self, arrays, weights)
        if not isinstance(key, jax.Array):
            raise ValueError(f"key must be one such as jax.random.key(1); got {key!r}.")
        if self.priors.terms:
            raise ValueError("Arrays do not name their terms, so estimate takes no Priors(terms=).")
        if arrays.subject is not None or arrays.cluster is not None:
            raise ValueError("BayesianCure takes no subject and no cluster.")
        unnamed = {part: ("",) * arrays.design[part].shape[1] for part in PARTS}
        with own_settings():
            key = as_threefry(key)
            return estimator.estimate(self._assumptions(unnamed), run, arrays, weights, key)


def _subjects(cohort: Cohort) -> np.ndarray:
    """Give each subject's row. Each has its own latent variables, so a frequency repeats it."""
    weights = cohort.weights
    remedy = "BayesianCure takes frequencies, and no sampling weights."
    refuse_rows(weights % 1, cohort.rows.index, "The weight is not whole", remedy, weights)
    if weights.sum() > max(_MOST_SUBJECTS, len(weights)):
        raise DataError(
            f"The weights stand for {weights.sum():,.0f} subjects, and the limit is "
            f"{_MOST_SUBJECTS:,}. With so many, MixtureCure gives much the same answer."
        )
    return np.repeat(np.arange(len(weights)), weights.astype(int))
