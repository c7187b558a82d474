"""`mesa-jax paper`: repeat the paper's experiments and draw its figures."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from mesa_jax.cli.messages import say
from mesa_jax.cli.study import BlockSize, Methods, Scheduler, Trials, Workers, client_of, method_names, run_and_report
from mesa_jax.montecarlo.definition.methods import pick
from mesa_jax.montecarlo.definition.study import Study
from mesa_jax.montecarlo.experiments import FIGURES, load_experiment
from mesa_jax.montecarlo.results.blocks import count_missing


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

    Start with `mesa-jax paper 2 --quick`, which finds 7 sources with 6 sensors. All seven in full take about an
    hour of one core. Results are saved as they come, and the same command resumes.
    """
    if quick and methods is not None:
        raise ValueError("--quick is a choice of methods, so give either it or --methods.")
    chosen = {number: _cut_down(load_experiment(number), trials, methods, quick) for number in experiments or FIGURES}
    studies = {number: study for number, study in chosen.items() if study is not None}
    if not studies:
        raise ValueError(f"None of {methods} applies to these experiments. Leave --methods out to run all that do.")
    for number in sorted(chosen.keys() - studies.keys()):
        say(f"Experiment {number} is left out: none of these methods applies to it.")
    _say_what_is_slow(list(studies.values()))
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
    kept = [
        method
        for method in asked
        if not (quick and method.is_slow)
        and not all(method.obstacle(study.array, count) for count in study.points_by_count)
    ]
    return dataclasses.replace(study, methods=kept, num_trials=trials or study.num_trials) if kept else None


def _say_what_is_slow(studies: list[Study]) -> None:
    slow = [(study, method) for study in studies for method in study.methods if method.is_slow]
    if slow:
        count = sum(count_missing(study, method, []) for study, method in slow)
        minutes = sum(count_missing(study, method, []) * method.rough_seconds for study, method in slow) / 60
        names = ", ".join(dict.fromkeys(method.key for _, method in slow))
        say(
            f"The slow part is {count:,} trials of {names}: roughly "
            f"{max(minutes, 1):.0f} min of one core, less any already saved. --quick leaves them out."
        )
    if any(study.swept == "separation" and method.estimator == "mesa_paper" for study, method in slow):
        say("mesa_paper is slower on Experiment 4's close sources: allow half an hour more for all 3,000 trials.")
    if any(study.swept == "num_sources" for study in studies):
        say("Experiment 3 compiles each method for each of 12 source counts, which takes some minutes the first time.")
