"""`mesa-jax study` and `mesa-jax paper`, as a user runs them."""

import dataclasses
import io
import time

import pytest

import mesa_jax as mj
from mesa_jax import _progress
from mesa_jax.cli import main
from mesa_jax.plots.study import PLOTS
from mesa_jax.studies.experiments import load_experiment, reduce_experiment
from mesa_jax.studies.storage import FIGURE_STEMS

pytestmark = pytest.mark.usefixtures("unoptimised", "without_predictions")
FILE = """
array = "mra:6"
frequencies = [-0.2, 0.1]
num_snapshots = 100
methods = ["mesa_paper", { name = "ss_esprit", label = "[red] $x" }]

[sweep]
snr_db = [0, 10, 20]
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", "off")
    (tmp_path / "study.toml").write_text(FILE)
    return tmp_path / "study.toml"


def test_a_study_prints_its_table_draws_its_figures_and_is_quiet_when_piped(file, capsys):
    assert main(["study", "study.toml", "--out", "out", "--trials", "20", "--methods", "ss_esprit"]) == 0
    printed, results = capsys.readouterr(), mj.load_results("out")
    assert printed.err == ""
    assert results.column("[red] $x", "trials").tolist() == [20] * 3
    for row in results.summary:
        assert f"{row['rmse']:.2e}" in printed.out and f"{row['bound']:.2e}" in printed.out
    for name in ("error", "sources"):
        assert (results.folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (results.folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")

    def figures_after(num_trials):
        study = mj.load_study(file).with_methods(["ss_esprit"])
        mj.run_study(dataclasses.replace(study, num_trials=num_trials), "out")
        return {path.name for path in results.folder.glob("*.p*")}

    (results.folder / "figure1.png").touch()  # the user's own
    assert figures_after(20) == {"error.png", "error.pdf", "sources.png", "sources.pdf", "figure1.png"}
    assert figures_after(21) == {"figure1.png"} and set(FIGURE_STEMS) == PLOTS.keys()


@pytest.mark.parametrize("progress", [True, None])
def test_the_progress_shows_compiling_and_the_time_left_but_by_default_only_on_a_terminal(
    file, capsys, monkeypatch, progress
):
    def slow(covariance, array, num_sources):
        time.sleep(0.005)
        return [-0.2, 0.1]

    for name in ("_DELAY_SECONDS", "_REFRESH_SECONDS", "_NEW_LINE_SECONDS"):
        monkeypatch.setattr(_progress, name, 0.001)
    settings = mj.load_study(file).data_record() | {"methods": mj.Method(slow, label="[/b]", jit=False)}
    mj.run_study(mj.Study(**settings, num_trials=16), progress=progress, num_workers=1)
    shown = capsys.readouterr().err
    if progress:
        assert "Compiling [/b]: 0 of 48" in shown and "Running [/b]" in shown and " left" in shown
    else:
        assert shown == ""


def test_an_experiment_runs_from_an_empty_folder_and_draws_the_papers_figures(file, capsys):
    assert main(["paper", "2", "5", "--methods", "mnomp", "--trials", "3", "--block-size", "21"]) == 0
    assert "Experiment 2 is left out" in capsys.readouterr().err
    assert mj.load_results("results/experiment5").column("mnomp", "trials").tolist() == [3] * 7
    drawn = {path.name for path in file.parent.glob("results/experiment5/figure*")}
    assert drawn == {"figure5.png", "figure5.pdf", "figure6.png", "figure6.pdf"}
    mj.run_study(reduce_experiment(load_experiment(5), 2, ["mnomp"], False), "results/experiment5")
    assert not list(file.parent.glob("results/experiment5/figure*"))


def test_the_slow_part_is_announced_before_any_work(file, capsys):
    assert main(["paper", "2", "--out", "study.toml"]) == 2  # a file, so the run itself is refused
    assert "2,800 trials of mesa_paper, mesa_1" in capsys.readouterr().err
    assert main(["paper", "--out", "study.toml"]) == 2
    first, second = capsys.readouterr().err.splitlines()[:2]
    whole, quick = (int(line.split("roughly ")[1].split()[0]) for line in (first, second))
    assert "--quick" in second and whole > quick
    assert main(["paper", "2", "--quick", "--out", "study.toml"]) == 2
    assert "slow" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("study absent.toml --out out", "absent.toml"),
        ("study study.toml --out out --methods wsl", "'wls'"),
        ("study study.toml --out out --methods ,", "--methods"),
        ("study study.toml --out .", "study.toml"),
        ("paper 2 8", "1 to 7"),
        ("paper 2 --methods ram", "ram"),
        ("paper --quick --methods mesa", "--quick"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(file, capsys, arguments, cause):
    assert main(arguments.split()) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_console_that_lacks_a_letter_still_gets_the_table_and_figures(file, monkeypatch, encoding):
    file.write_text('title = "Error in \u03b8"' + FILE, encoding="utf-8")
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr("sys.stdout", console)
    assert main(["study", "study.toml", "--out", "\u03b8", "--trials", "20", "--methods", "ss_esprit"]) == 0
    assert rb"Error in \u03b8" in console.buffer.getvalue() and b"RMSE" in console.buffer.getvalue()
    assert (file.parent / "\u03b8/error.png").exists() and console.errors == "strict"
