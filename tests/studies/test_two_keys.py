"""Studies over arrays and over two keys: each part is the study that could have been run alone."""

import csv
import dataclasses
import shutil

import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.cli.study_table import format_results
from mesa_jax.plots.study import plot_errors, plot_sources

ARRAYS, SNRS = {"=line": "ula:4", "ring": "circular:4,0.3"}, [0, 10]
SCENE = {"angles_deg": [-20, 30], "num_snapshots": 50, "num_trials": 8}


def near(covariance, array, num_sources):
    return jnp.array([-20, 30]) + 0.1 * covariance[1, 0].real


OWN = mj.Method(near, degrees=True)
STUDY = mj.Study(**SCENE, methods=[OWN, "esprit"], sweep={"array": ARRAYS, "snr_db": SNRS})


@pytest.fixture(scope="module")
def results():
    return mj.run_study(STUDY, block_size=8)


def test_each_array_has_its_own_data_bound_and_methods(results):
    assert results.sweep == {"array": list(ARRAYS), "snr_db": SNRS}
    for row, (label, array) in enumerate([("=line", mj.ula(4)), ("ring", mj.circular(4, 0.3))]):
        alone = mj.run_study(mj.Study(**SCENE, array=array, methods=OWN, sweep={"snr_db": SNRS}), block_size=8)
        assert results.column("near", "rmse_deg")[row].tolist() == alone.column("near", "rmse_deg").tolist()
        bound = np.diag(mj.crb(mj.Scene.from_angles([-20, 30], 10), array, 50))
        np.testing.assert_allclose(results.trials("near", (label, 10))["crb"], [bound] * 8)
    assert np.isnan(results.column("esprit", "rmse")).tolist() == [[False, False], [True, True]]
    assert "With array = ring: esprit does not apply." in format_results(results)
    with open(results.folder / "summary.csv", newline="") as file:
        assert [row[:3] for row in csv.reader(file)][:2] == [["method", "array", "snr_db"], ["near", "'=line", "0.0"]]
    with pytest.raises(mj.InputError, match="array and snr_db"):
        results.trials("near", 10)


def test_the_figures_have_a_panel_or_a_curve_for_each_array(results):
    def heights(axes):
        return [np.asarray(line.get_ydata(), float).tolist() for line in axes.lines]

    panels, by_method = plot_errors(results).axes, plot_errors(results, by_method=True).axes
    assert [axes.get_title() for axes in (*panels, *by_method)] == ["=line", "ring", "near", "ESPRIT"]
    for row, name in np.ndindex(2, 2):
        curve = results.column("near", ("rmse_deg", "bound_deg")[name])[row].tolist()
        assert (
            curve in heights(panels[row]) and curve in heights(by_method[0]) and curve not in heights(panels[1 - row])
        )
    assert plot_sources(results).axes[0].get_xlim() == (-180, 180)


def test_it_resumes_and_extends_and_refuses_another_array(results, tmp_path, numbers):
    folder = shutil.copytree(results.folder, tmp_path / "out")
    min(folder.glob("parts/*/trials/near/*.npz")).unlink()
    assert numbers(mj.run_study(STUDY, folder, block_size=8)) == numbers(results)
    turned = dataclasses.replace(STUDY, num_trials=12, sweep={"snr_db": SNRS, "array": ARRAYS})
    longer = mj.run_study(turned, folder, block_size=8)
    assert (
        longer.trials("near", (0, "ring"))["errors"][:8].tolist()
        == results.trials("near", ("ring", 0))["errors"].tolist()
    )
    ticks = plot_errors(longer).axes[0].get_xticklabels()
    assert {tick.get_position()[0]: tick.get_text() for tick in ticks} == dict(enumerate(ARRAYS))
    before = {path: path.read_bytes() for path in folder.glob("**/*.*")}
    with pytest.raises(mj.InputError, match="different study: positions"):
        mj.run_study(
            dataclasses.replace(STUDY, sweep={"array": ARRAYS | {"ring": "circular:4,0.25"}, "snr_db": SNRS}), folder
        )
    assert before == {path: path.read_bytes() for path in folder.glob("**/*.*")}


def test_two_numbers_or_the_array_alone(results):
    given = {"angles_deg": [-20, 30], "num_trials": 8, "methods": OWN}
    both = mj.run_study(
        mj.Study(**given, array="ula:4", sweep={"num_snapshots": [200, 50], "snr_db": SNRS}), block_size=8
    )
    bounds = both.column("near", "bound")
    assert bounds[0].tolist() == results.column("near", "bound")[0].tolist() == pytest.approx(2 * bounds[1])
    alone = mj.run_study(mj.Study(**given, num_snapshots=50, snr_db=10, sweep={"array": [[0, 1, 2, 3]]}), block_size=8)
    assert alone.trials("near", "0,1,2,3")["errors"] == pytest.approx(results.trials("near", ("=line", 10))["errors"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"array": "ula:4"}, "array .*fixed and swept"),
        ({"sweep": {"array": ["ula:4", "ula:4"], "snr_db": SNRS}}, "sweep.array repeats"),
        ({"sweep": {"array": [0, 1, 4], "snr_db": SNRS}}, "sweep.array .*got 0"),
        ({"sweep": {"array": ["ula:4", "ula:2"], "snr_db": SNRS}}, "array = ula:2: num_sources"),
        ({"sweep": {"correlation": np.arange(99) / 99, "snr_db": SNRS}}, "sweep.correlation .*99 .*60"),
        ({"methods": "esprit"}, "array = ring.* methods"),
        ({"coupling": {"reach": 2}}, "coupling .*first"),
        ({"signals": "bpsk"}, "signals .*'bpsk'"),
        ({"impulses": {"share": 0.1}}, "impulses .*power_db"),
        ({"signals": "qpsk", "num_snapshots": 10**9}, "num_snapshots .*QPSK"),
        ({"methods": [{"name": "wls", "count": True}]}, "count .*'wls'"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(mj.InputError, match=message):
        dataclasses.replace(STUDY, **changes)
