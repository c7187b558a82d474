"""`mesa-jax paper`: repeat the paper's experiments and draw its figures."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from mesa_jax._checks import InputError
from mesa_jax.cli.messages import say
from mesa_jax.cli.study import BlockSize, Methods, Scheduler, Trials, Workers, client_of, method_names, run_and_report
from mesa_jax.studies.experiments import FIGURES, load_experiment
from mesa_jax.studies.methods import Method, pick
from mesa_jax.studies.storage import count_missing, wanted_spans
from mesa_jax.studies.study import Study

# On one core: compiling a method for one source count, and a trial of the published algorithm on close sources.
_COMPILE_SECONDS, _CLOSE_SECONDS = 5.0, 0.25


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
    chosen = {number: _cut_down(load_experiment(number), trials, methods, quick) for number in experiments or FIGURES}
    studies = {number: study for number, study in chosen.items() if study is not None}
    if not studies:
        raise InputError(f"None of {methods} applies to these experiments. Leave --methods out to run all that do.")
    for number in sorted(chosen.keys() - studies.keys()):
        say(f"Experiment {number} is left out: none of these methods applies to it.")
    _say_how_long(list(studies.values()))
    with client_of(scheduler) as client:
        for place, (number, study) in enumerate(studies.items()):
            if place:
                print()
            figures = {kind: f"figure{figure}" for kind, figure in FIGURES[number].items()}
            folder = out / f"experiment{number}"
            run_and_report(study, folder, figures, client=client, block_size=block_size, num_workers=workers)


def _cut_down(study: Study, trials: int | None, methods: str | None, quick: bool) -> Study | None:
    """The experiment as the options change it, or None if none of the chosen methods applies to it."""
    asked = study.methods if methods is None else pick(study.methods, method_names(methods))
    kept = [method for method in asked if not (quick and method.is_slow) and not study.obstacle(method)]
    return dataclasses.replace(study, methods=kept, num_trials=trials or study.num_trials) if kept else None


def _say_how_long(studies: list[Study]) -> None:
    jobs = [(study, method) for study in studies for method in study.methods]
    slow = [job for job in jobs if job[1].is_slow]
    say(f"This takes roughly {_duration(jobs)} of one core, less whatever is already saved. Ctrl-C loses nothing.")
    if slow:
        count, names = sum(count_missing(*job, []) for job in slow), dict.fromkeys(method.key for _, method in slow)
        say(
            f"The slow part is {count:,} trials of {', '.join(names)}. --quick leaves them out, and takes roughly "
            f"{_duration([job for job in jobs if job not in slow])}."
        )


def _duration(jobs: list[tuple[Study, Method]]) -> str:
    seconds = 0.0
    for study, method in jobs:
        close = study.swept == "separation" and method.estimator == "mesa_paper"
        seconds += count_missing(study, method, []) * (_CLOSE_SECONDS if close else method.rough_seconds)
        seconds += len(wanted_spans(study, method)) * _COMPILE_SECONDS
    return f"{max(seconds / 60, 1):.0f} min"
