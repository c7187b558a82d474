"""`mesa-jax study`: run a study file, print its table and draw its figures."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from mesa_jax._checks import InputError
from mesa_jax.cli.messages import say
from mesa_jax.cli.study_table import format_results
from mesa_jax.studies.blocks import MAX_BLOCK_SIZE
from mesa_jax.studies.pools import MAX_WORKERS, connect
from mesa_jax.studies.run import run_study
from mesa_jax.studies.storage import SUMMARY_NAME, has_blocks
from mesa_jax.studies.study import MAX_TRIALS, Study
from mesa_jax.studies.study_file import load_study

Trials = Annotated[
    int | None, typer.Option(min=1, max=MAX_TRIALS, metavar="N", help="Trials at each point, in place of the study's.")
]
Methods = Annotated[
    str | None, typer.Option(metavar="A,B", help="Run these methods alone, such as mesa,ss_music,wls+refine.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers, such as tcp://HOST:8786.")
]
BlockSize = Annotated[
    int | None,
    typer.Option(
        min=1, max=MAX_BLOCK_SIZE, metavar="N", help="Trials in a block. The default suits the method and device."
    ),
]
Workers = Annotated[
    int | None,
    typer.Option(
        min=1, max=MAX_WORKERS, metavar="N", help="Blocks to run at once. The default uses every core or device."
    ),
]


def study(
    file: Annotated[Path, typer.Argument(metavar="FILE.toml", help="The study file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder, or this study's own to resume or extend it.")],
    trials: Trials = None,
    methods: Methods = None,
    scheduler: Scheduler = None,
    block_size: BlockSize = None,
    workers: Workers = None,
) -> None:
    """Run a Monte Carlo study from a TOML file.

    Results are saved as they come. Run the same command again to resume, or with more trials or methods to extend.
    """
    chosen = load_study(file)
    if names := parse_methods(methods):
        chosen = chosen.with_methods(names)
    if trials is not None:
        chosen = dataclasses.replace(chosen, num_trials=trials)
    with scheduler_client(scheduler) as client:
        run_and_report(chosen, out, client=client, block_size=block_size, num_workers=workers)


def run_and_report(chosen: Study, out: Path, figures: Mapping[str, str] | None = None, **run_options: Any) -> None:
    """Run a study, print its table, and save its figures under these names."""
    try:
        results = run_study(chosen, out, **run_options)
    except (KeyboardInterrupt, OSError) as error:
        if not isinstance(error, ConnectionError) and has_blocks(out):
            say(f"Finished blocks are saved in {out}. Run the same command to resume.")
        raise
    print(format_results(results), flush=True)

    from mesa_jax.plots.study import save_figures

    pictures = [str(path) for path in save_figures(results, figures) if path.suffix == ".png"]
    print(f"Summary: {out / SUMMARY_NAME}")
    print(f"Figures, each also as PDF: {', '.join(pictures)}", flush=True)


def parse_methods(methods: str | None) -> list[str] | None:
    """Return the names given to `--methods`, or None if the flag was left out."""
    if methods is None:
        return None
    if names := [name.strip() for name in methods.split(",") if name.strip()]:
        return names
    raise InputError("--methods takes names with commas between them, such as mesa,ss_music.")


@contextlib.contextmanager
def scheduler_client(scheduler: str | None) -> Iterator[Any]:
    """Yield a client of the scheduler and close it afterwards, or yield None to run on this machine."""
    if scheduler is None:
        yield None
        return
    with contextlib.ExitStack() as cleanup:
        # Dask logs a traceback for each lost connection, which the error message already reports.
        cleanup.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.ERROR)
        client = cleanup.enter_context(contextlib.closing(connect(scheduler)))
        if not client.nthreads():
            say(f"The scheduler at {scheduler} has no workers yet. Waiting for one.")
        yield client
