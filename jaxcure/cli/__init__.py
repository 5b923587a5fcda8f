"""The `jaxcure` command. Heavy imports wait until a command runs, so that help is instant."""

import gc
from functools import partial

import click

from jaxcure.cli import cache, curves, doctor, extrapolate, fit, pool, predict, sample_size, study
from jaxcure.version import __version__


@click.group(
    commands=[
        fit.fit,
        predict.predict,
        curves.curves,
        pool.pool,
        extrapolate.extrapolate,
        study.study,
        sample_size.sample_size,
        cache.cache,
        doctor.doctor,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(__version__, prog_name="jaxcure")
@click.pass_context
def main(context: click.Context) -> None:
    """Survival models with a cured fraction."""
    # Imports and tracing make millions of objects and little garbage. Looking for it took a tenth
    # of a short command.
    context.call_on_close(partial(gc.set_threshold, *gc.get_threshold()))
    gc.set_threshold(200_000)
