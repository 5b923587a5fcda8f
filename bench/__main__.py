"""Run the benchmarks, and print their tables as Markdown."""

import os
import platform

import click
import jax

from bench import (
    aft,
    bayes,
    bayes_coverage,
    calibration,
    checks,
    competing,
    follow_up,
    published,
    scaling,
    studies,
    throughput,
    two_phase,
    weibull,
)

SECTIONS = {
    "throughput": throughput.main,
    "weibull": weibull.main,
    "scaling": scaling.main,
    "calibration": calibration.main,
    "follow-up": follow_up.main,
    "studies": studies.main,
    "two-phase": two_phase.main,
    "competing": competing.main,
    "aft": aft.main,
    "checks": checks.main,
    "bayes": bayes.speed,
    "bayes-exactness": bayes.exactness,
    "bayes-coverage": bayes_coverage.main,
    "bayes-direction": bayes_coverage.direction,
    "published": published.main,
}


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
def main(sections: tuple[str, ...]) -> None:
    """Run the named sections, or all of them. Keep the machine otherwise idle."""
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__} on {jax.default_backend()}, "
        f"{os.cpu_count()} {platform.machine()} cores"
    )
    for name in sections or SECTIONS:
        print(f"\n## {name.capitalize()}\n", flush=True)
        SECTIONS[name]()


if __name__ == "__main__":
    main()
