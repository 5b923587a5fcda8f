"""The options of `jaxcure fit`, as its help lists them."""

from collections.abc import Callable

from click import Choice, IntRange

from jaxcure.cli import inputs, outputs, shell
from jaxcure.cli.models import MODELS
from jaxcure.cli.shell import FILE, LITERAL, option, section

MODEL_OPTIONS = (
    *("transform", "incidence", "link", "tail", "cure_threshold"),
    *("baseline", "time_scale", "accelerate", "background", "scale", "score"),
    *("latency", "shape", "spread", "varying", "network", "frailty", "ties"),
    *("cause", "censored", "competing", "copula", "competing_transform"),
    *("horizon", "method", "censoring", "bandwidth", "sigma", "priors"),
)
FIT_OPTIONS = (
    *("weights", "id", "cluster", "design", "variance", "penalty", "solver", "max_steps", "starts"),
    *("chains", "draws", "warmup", "sampler", "target_accept"),
)

_SECTIONS = (
    section(
        "Model",
        option(
            "--model",
            metavar="NAME",
            default="mixture",
            help=f"{', '.join(MODELS)}; or your own as file.py:name, with no FORMULA.",
        ),
        option("--incidence", metavar="TERMS", help="Of a mixture; FORMULA's by default."),
        option("--transform", help="ph (the default), po, 'Logarithmic(r)' or 'BoxCox(rho)'."),
        option(
            "--link",
            type=Choice(["logit", "probit", "cloglog", "exp", "uncured-logit", "uncured-probit"]),
            help="By default logit, but exp for promotion-time.",
        ),
        option(
            "--baseline",
            help="npmle, piecewise, 'Spline(degree=2, knots=3)', 'RoystonParmar(knots=2)', "
            "exponential, weibull, gompertz, loglogistic, lognormal, gamma or gengamma. By default "
            "npmle, or a spline for Interval.",
        ),
        option(
            "--tail",
            type=Choice(["zero", "none"]),
            help="Of a mixture; zero by default, but none for a family, time scale or background.",
        ),
        option("--time-scale", metavar="TERMS", help="Terms that speed up a smooth baseline."),
        option(
            "--accelerate",
            type=Choice(["time", "hazard"]),
            help="What --time-scale speeds up; time by default.",
        ),
        option("--latency", metavar="TERMS", help="Promotion-time: terms of its distribution."),
        option("--shape", metavar="TERMS", help="Terms of a family's shape."),
        option("--spread", metavar="TERMS", help="Terms of gengamma's log_sigma."),
        option("--varying", help="Effects over time, as \"{'arm': 'log', 'age': [180, 365]}\"."),
        option("--frailty", help="One that a group shares: as \"Frailty('site', 'gamma')\"."),
        option("--ties", type=Choice(["breslow", "efron"]), help="For Cox; breslow by default."),
        option("--network", help="For a term network(x1, x2): as 'Network(width=32, depth=3)'."),
        option(
            "--background",
            metavar="COLUMN",
            help="Expected hazard, for relative survival; or as in \"LifeTable('rates.csv', "
            "age='age', year='diagnosed', time_unit='days')\".",
        ),
        option(
            "--cure-threshold", type=float, help="Promotion-time: cured if censored after this."
        ),
        option("--scale", type=Choice(["log", "identity"]), help="For aft; log by default."),
        option(
            "--score",
            type=Choice(["logrank", "gehan", "li-taylor", "li-taylor-huber"]),
            help="For aft; logrank by default.",
        ),
        option(
            "--method",
            type=Choice(["ipcw", "fine", "impute", "impute-model", "likelihood", "lu-ying"]),
            help="For mixture, likelihood (the default) or lu-ying. The rest are for "
            "cumulative-incidence; ipcw by default.",
        ),
    ),
    section(
        "Competing risks, as Surv(time, cause)",
        option("--cause", type=LITERAL, help="The cause of interest; 1 by default."),
        option("--censored", type=LITERAL, help="The code of censoring, or none; 0 by default."),
        option(
            "--copula", help="For copula: 'Clayton(tau=0.3)', or Frank, Gumbel or Independence."
        ),
        option("--competing", metavar="TERMS", help="For copula; FORMULA's by default."),
        option("--competing-transform", help="For copula; as --transform."),
        option("--horizon", type=LITERAL, metavar="T1,T2", help="Needed by cumulative-incidence."),
        option(
            "--censoring", metavar="TERMS", help="For cumulative-incidence: what it depends on."
        ),
        option(
            "--bandwidth", type=LITERAL, help="A multiple of the usual ones, or \"{'age': 5}\"."
        ),
    ),
    section(
        "Bayesian model",
        option(
            "--sigma", type=LITERAL, help="The individual effect's SD, or estimate; 0 by default."
        ),
        option("--priors", help="As in 'Priors(incidence_variance=4)'; Liu's by default."),
        option("--sampler", type=Choice(["gibbs", "nuts"]), help="By default gibbs."),
        option("--chains", metavar="N", type=int, help="By default 4."),
        option("--draws", metavar="N", type=int, help="Of each chain; by default 2,500."),
        option("--warmup", metavar="N", type=int, help="By default 1,000."),
        option("--target-accept", type=float, help="By default 0.8, or 0.9 for nuts."),
    ),
    section(
        "Fitting",
        option("--weights", metavar="COLUMN", help="Frequencies; sampling weights under sandwich."),
        option("--id", metavar="COLUMN", help="The subject of each counting-process row."),
        option("--cluster", metavar="COLUMN", help="Groups of correlated rows."),
        option(
            "--design",
            help="A two-phase design as in Python: \"CaseCohort('subcohort', {'expensive': "
            "'cheap'})\", FADS(...) or RandomSample(...).",
        ),
        option(
            "--variance",
            type=Choice(["model", "sandwich"]),
            help="Observed information, or the robust sandwich. By default model, unless there "
            "is a --cluster or --design.",
        ),
        option(
            "--penalty",
            help="firth, ridge or 'Ridge(2)'; to select terms, 'Lasso(0.05)' and the like.",
        ),
        option("--solver", type=Choice(["newton", "em"]), help="By default newton."),
        option(
            "--max-steps", metavar="N", type=IntRange(1), help="By default 200, or 10,000 for EM."
        ),
        option("--starts", metavar="N", type=IntRange(1), help="The highest maximum is kept."),
    ),
    inputs.reading_options,
    section(
        "Intervals and diagnostics",
        shell.level_option,
        option("--bootstrap", metavar="N", type=IntRange(2), help="Run N replicates."),
        option(
            "--bootstrap-method",
            type=Choice(["multinomial", "exponential", "perturbation"]),
            default="multinomial",
            help="The random weights; the last is for aft.",
        ),
        option(
            "--interval",
            type=Choice(["normal", "percentile", "bca", "equal-tailed", "hpd"]),
            help="Of a bootstrap, percentile by default; or of a posterior, equal-tailed.",
        ),
        option("--exponentiate", is_flag=True, help="Also show odds, hazard or time ratios."),
        option("--diagnostics", is_flag=True, help="Show follow-up, Wald tests and accuracy."),
        option("--test-cure", metavar="N", type=IntRange(1), help="Test cure by N replicates."),
        option("--cross-validate", metavar="FOLDS", type=IntRange(2), help="Accuracy out of fold."),
        option(
            "--times", type=shell.NUMBERS, help="For accuracy; by default the events' quartiles."
        ),
        option("--seed", type=IntRange(0), help="Drawn at random, and shown, by default."),
    ),
    section(
        "Output",
        option(
            "--cure-at",
            metavar="COLUMN=V1,V2",
            multiple=True,
            help="Show cure probabilities at every combination. Repeat for each incidence column.",
        ),
        *outputs.table_options,
        outputs.report_option,
        option("--plot", type=FILE, help="Save fitted and observed curves as PNG, PDF or SVG."),
        option("--plot-by", metavar="COLUMN", help="One pair of curves for each value."),
        option("--save", type=FILE, help="Save the fit, for jaxcure predict."),
        option("--save-data", is_flag=True, help="Keep the fitted rows in that file."),
        option(
            "--coarsen",
            metavar="N",
            type=IntRange(2),
            help="Make that file fit to share, with N subjects or more behind every step.",
        ),
    ),
    shell.running_options,
)


def every_option(command: Callable[..., None]) -> Callable[..., None]:
    """Add all the options of `jaxcure fit` to a command."""
    for add in reversed(_SECTIONS):
        command = add(command)
    return command
