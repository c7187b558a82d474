"""The numbers behind the verdicts on the paper, as Markdown tables, from the folder that `mesa-jax paper` wrote.

python -m bench.paper_claims results [--theorem] [--update docs/benchmarks.md]

`--theorem` first runs the small study behind Theorem 1 into the same folder. `--update` puts each table between
its `<!-- name -->` and `<!-- end -->` lines in the page, and redraws the page's figures.
"""

import argparse
import dataclasses
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

import mesa_jax as mj
from mesa_jax._files import write_atomically
from mesa_jax.plots.study import PLOTS
from mesa_jax.plots.style import save_figure
from mesa_jax.studies.experiments import FIGURES, load_experiment
from mesa_jax.studies.methods import CATALOGUE

THEOREM_SNRS_DB = (0, 20, 40, 60)
# Sharp on a screen, at some tens of kilobytes a figure.
PAGE_DPI = 120


def load(folder: Path) -> mj.StudyResults:
    """A folder's results, with the methods in one order whichever was run first."""
    stored = mj.load_results(folder).methods
    return mj.StudyResults(folder, [key for key in CATALOGUE if key in stored])


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def methods_with_trials(results: mj.StudyResults) -> dict[str, str]:
    """Each method's key and title. A title says so if the method has fewer trials than the paper's 200."""
    titles = {}
    for key, method in results.methods.items():
        if counts := [row["trials"] for row in results.summary if row["method"] == key]:
            titles[key] = method["title"] + (f" (only {min(counts)} trials)" if min(counts) < 200 else "")
    return titles


def by_point(results: mj.StudyResults, cells: Callable[[str], np.ndarray], form: Callable[[float], str]) -> str:
    rows = [
        [title, *("-" if np.isnan(cell) else form(cell) for cell in cells(key))]
        for key, title in methods_with_trials(results).items()
    ]
    return table([f"`{results.swept}`", *(f"{value:g}" for value in results.values)], rows)


def ratios(results: mj.StudyResults, metric: str = "rmse") -> str:
    """The error over the bound."""
    return by_point(
        results,
        lambda key: results.column(key, metric) / results.column(key, "bound"),
        lambda ratio: f"{ratio:.{2 if ratio < 10 else 0}f}",
    )


def percentages(results: mj.StudyResults, metric: str) -> str:
    return by_point(results, lambda key: results.column(key, metric), lambda share: f"{100 * share:.3g}")


def convergence(results: mj.StudyResults) -> str:
    melt, rows = results.trials("melt")["nll"], []
    for key, title in methods_with_trials(results).items():
        trials = results.trials(key)
        if key == "melt":
            continue
        nll = trials["nll"]
        counts = [nll < trials["true_nll"], nll < melt[trials["trial"]], trials["status"] == mj.Status.CONVERGED]
        medians = [f"{np.median(trials[name]):.0f}" for name in ("mm_steps", "iterations")]
        rises = f"{np.nanmax(np.diff(trials['nll_history']), initial=0):.0e}" if key == "mesa_paper" else "-"
        rows.append([title, str(nll.size), *(str(count.sum()) for count in counts), *medians, rises])
    header = ["Runs", "Below the truth", "Below MELT", "Met its stopping test", "Median MM steps"]
    return table(["Method", *header, "Median ADMM iterations", "Largest rise in an MM step"], rows)


def mislocated_sources(results: mj.StudyResults) -> str:
    """How often each source has no estimate within half a beamwidth, at the last point."""
    half_beamwidth, rows = 0.5 / (np.ptp(results.record["study"]["array"]) + 1), []
    for key, title in methods_with_trials(results).items():
        trials = results.trials(key, results.values[-1])
        gaps = trials["true_frequencies"][:, :, None] - trials["frequencies"][:, None]
        wrong = ~np.any(np.abs(gaps - np.round(gaps)) <= half_beamwidth, axis=2)
        rows.append([title, *(f"{100 * share:.3g}" for share in wrong.mean(axis=0))])
    return table(["Source at", *(f"{frequency:g}" for frequency in trials["true_frequencies"][0])], rows)


def theorem_study() -> mj.Study:
    """Experiment 5 with vanishing noise."""
    methods = ["mesa", "mesa_paper"]
    return dataclasses.replace(load_experiment(5), sweep={"snr_db": THEOREM_SNRS_DB}, methods=methods, num_trials=20)


def theorem(results: mj.StudyResults) -> str:
    """The worst trial's distance from each of the theorem's three limits."""
    rows = []
    for row in results.summary:
        trials = results.trials(row["method"], row["snr_db"])
        power_errors = trials["powers"] / trials["sample_powers"] - 1
        worst = (f"{np.abs(values).max():.1e}" for values in (trials["errors"], power_errors, trials["noise_power"]))
        rows.append([results.methods[row["method"]]["title"], f"{row['snr_db']:g}", str(row["trials"]), *worst])
    return table(["Method", "SNR (dB)", "Trials", "Frequency error", "Relative power error", "Noise power"], rows)


TABLES: dict[str, tuple[str, Callable[[mj.StudyResults], str]]] = {
    "1 convergence": ("experiment1", convergence),
    **{f"{number} ratio": (f"experiment{number}", ratios) for number in range(2, 8)},
    "3 mean of roots": ("experiment3", lambda results: ratios(results, "mean_root_error")),
    "4 resolved": ("experiment4", lambda results: percentages(results, "resolution_probability")),
    "5 mislocated": ("experiment5", mislocated_sources),
    "7 outliers": ("experiment7", lambda results: percentages(results, "outlier_rate")),
    "theorem": ("theorem1", theorem),
}


def update_page(page: Path, tables: dict[str, str], folder: Path) -> None:
    text = page.read_text(encoding="utf-8")
    for name, content in tables.items():
        text = re.sub(f"(<!-- {name} -->\n).*?(<!-- end -->)", rf"\1\n{content}\n\n\2", text, count=1, flags=re.S)
    write_atomically(page, text.encode())
    (page.parent / "figures").mkdir(exist_ok=True)
    for number, figures in FIGURES.items():
        if (experiment := folder / f"experiment{number}").is_dir():
            for kind, figure in figures.items():
                path = page.parent / "figures" / f"figure{figure}.png"
                save_figure(PLOTS[kind](load(experiment)), path, dpi=PAGE_DPI)


def main() -> None:
    parser = argparse.ArgumentParser(description="The numbers of docs/benchmarks.md, from a results folder.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--theorem", action="store_true", help="run the study behind Theorem 1 first")
    parser.add_argument("--update", type=Path, metavar="PAGE", help="write the tables and figures into this page")
    arguments = parser.parse_args()
    if arguments.theorem:
        mj.run_study(theorem_study(), arguments.folder / "theorem1")
    tables = {}
    for name, (subfolder, make) in TABLES.items():
        try:
            tables[name] = make(load(arguments.folder / subfolder))
        except ValueError as error:
            print(f"## {name}\n\nNot available: {error}\n")
        else:
            print(f"## {name}\n\n{tables[name]}\n")
    if arguments.update:
        update_page(arguments.update, tables, arguments.folder)


if __name__ == "__main__":
    main()
