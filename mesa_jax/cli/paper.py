"""`mesa-jax paper`: repeat the paper's experiments and draw its figures."""

from pathlib import Path
from typing import Annotated

import typer

from mesa_jax._checks import InputError
from mesa_jax.cli.messages import say
from mesa_jax.cli.study import (
    BlockSize,
    Methods,
    Scheduler,
    Trials,
    Workers,
    parse_methods,
    run_and_report,
    scheduler_client,
)
from mesa_jax.studies.experiments import FIGURES, Workload, estimate_workload, load_experiment, reduce_experiment


def paper(
    experiments: Annotated[
        list[int] | None, typer.Argument(metavar="[EXPERIMENT]...", help="Numbers from 1 to 7. The default is all.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Each experiment gets a folder in here.")] = Path("results"),
    trials: Trials = None,
    methods: Methods = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Leave out the slow methods: MESA as published, MESA-1 and RAM.")
    ] = False,
    scheduler: Scheduler = None,
    block_size: BlockSize = None,
    workers: Workers = None,
) -> None:
    """Repeat the experiments of the MESA paper and draw its figures.

    Start with `mesa-jax paper 2 --quick`, which finds 7 sources with 6 sensors. It first says how long it will
    take. Results are saved as they come, and the same command resumes.
    """
    if quick and methods is not None:
        raise InputError("--quick is a choice of methods, so give either it or --methods.")
    numbers, names = experiments or FIGURES, parse_methods(methods)
    chosen = {number: reduce_experiment(load_experiment(number), trials, names, quick) for number in numbers}
    studies = {number: study for number, study in chosen.items() if study is not None}
    if not studies:
        raise InputError(f"None of {methods} applies to these experiments. Leave --methods out to run all that do.")
    for number in sorted(chosen.keys() - studies.keys()):
        say(f"Experiment {number} is left out: none of these methods applies to it.")
    _announce(estimate_workload(list(studies.values())))
    with scheduler_client(scheduler) as client:
        for index, (number, study) in enumerate(studies.items()):
            if index:
                print()
            figures = {kind: f"figure{figure}" for kind, figure in FIGURES[number].items()}
            folder = out / f"experiment{number}"
            run_and_report(study, folder, figures, client=client, block_size=block_size, num_workers=workers)


def _announce(work: Workload) -> None:
    """Say how long the experiments will take, and how much of that `--quick` would save."""
    duration = _minutes(work.seconds)
    say(f"This takes roughly {duration} of one core, less whatever is already saved. Ctrl-C loses nothing.")
    if work.slow_methods:
        say(
            f"The slow part is {work.slow_trials:,} trials of {', '.join(work.slow_methods)}. --quick leaves them out, "
            f"and takes roughly {_minutes(work.fast_seconds)}."
        )


def _minutes(seconds: float) -> str:
    return f"{max(seconds / 60, 1):.0f} min"
