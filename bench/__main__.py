"""Run the benchmarks or the validation, and write their tables into the manual."""

import os
import warnings
from functools import partial

import click

import jaxcure as jc
from bench import (
    accuracy,
    aft,
    bands,
    bayes,
    calibration,
    checks,
    combinations,
    competing,
    competing_mixture,
    cure_test,
    everyday,
    fine_gray,
    flexible,
    floor,
    follow_up,
    frailty,
    gpu,
    intervals,
    neural,
    no_model,
    over_time,
    pages,
    published,
    scaling,
    sparse,
    startup,
    strategies,
    stress,
    studies,
    sufficient_follow_up,
    support,
    throughput,
    trials,
    two_phase,
    weibull,
)
from bench.fuzz import archives, formulas
from bench.published import cao, kor, liu

GROUPS = {
    "benchmarks": {
        "machine": pages.machine,
        "throughput": throughput.main,
        "strategies": strategies.main,
        "profile": floor.main,
        "everyday": everyday.script,
        "small-fit": everyday.small_fit,
        "whole-process": startup.bootstraps,
        "process-profile": startup.profile,
        "first-fit": startup.first_fit,
        "weibull": weibull.main,
        "flexible": flexible.speed,
        "sparse": sparse.speed,
        "sparse-wide": sparse.wide,
        "studies": studies.main,
        "trials": trials.speed,
        "case-cohort": two_phase.speed,
        "mets": competing.beside_mets,
        "copulas": competing.copulas,
        "aft": aft.speed,
        "bayes": bayes.speed,
        "scaling": scaling.time,
        "memory": scaling.memory,
        "million-rows": scaling.million_rows,
        "many-replicates": scaling.many_replicates,
        "gpu": gpu.main,
    },
    "models": {"support": support.table},
    "diagnostics": {"accuracy-errors": accuracy.main},
    "cure-test": {"rejections": cure_test.main},
    "no-model": {"coverage": no_model.coverage, "scaling": no_model.scaling},
    "follow-up": {"smooth-paths": combinations.paths},
    "two-phase": {"fads-cure": combinations.fads},
    "penalties": {"designs": combinations.penalties},
    "aft": {"strata": combinations.aft_strata},
    "frailty": frailty.SECTIONS,
    "intervals": {"coverage": intervals.coverage, "speed": intervals.speed},
    "imputation": {"coverage": no_model.pooled_coverage},
    "fine-gray": {"coverage": fine_gray.coverage, "speed": fine_gray.speed},
    "cumulative-incidence": {"late-entry": fine_gray.coverage_at_a_horizon},
    "competing-mixture": {"late-entry": fine_gray.mixture_coverage},
    "transformation": {"ties-coverage": over_time.ties_coverage},
    "varying": {"coverage": over_time.varying_coverage},
    "kor-2010": kor.SECTIONS,
    "cao-2024": cao.SECTIONS,
    "liu-2019": liu.SECTIONS,
    "validation": {
        "spline-cure": flexible.spline_cure,
        "stress": stress.main,
        "fuzz-formulas": formulas.main,
        "fuzz-archives": archives.main,
        "zeng": partial(published.tables, "zeng"),
        "chang-wang": partial(published.tables, "chang-wang"),
        "competing-mixture": competing_mixture.coverage,
        "calibration": calibration.main,
        "bands": bands.coverage,
        "neural": neural.main,
        "follow-up": follow_up.main,
        "sample-sizes": trials.sizes,
        "selection-rates": sparse.selection_rates,
        "aft-variances": aft.variances,
        "aft-predictions": aft.predictions,
        "two-phase": two_phase.agreement,
        "checks": checks.sizes,
        "smooth-checks": checks.smooth_sizes,
        "follow-up-size": sufficient_follow_up.size,
        "follow-up-power": sufficient_follow_up.power,
        "bayes-exactness": bayes.exactness,
    },
}


@click.command()
@click.argument("group", type=click.Choice(list(GROUPS)))
@click.argument("sections", nargs=-1)
def main(group: str, sections: tuple[str, ...]) -> None:
    """Regenerate a folder of docs/tables, or some of its tables. Keep the machine idle."""
    if unknown := [name for name in sections if name not in GROUPS[group]]:
        raise click.UsageError(f"{unknown[0]!r} is not one of {', '.join(GROUPS[group])}.")
    os.environ["JAXCURE_CACHE"] = "off"  # or a first run would be timed with kept code
    # The tables count the fits that did not converge.
    warnings.simplefilter("ignore", jc.ConvergenceWarning)
    for name in sections or GROUPS[group]:
        pages.regenerate(group, name, GROUPS[group][name])


if __name__ == "__main__":
    main()
