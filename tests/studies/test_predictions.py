"""A study's predicted errors meet the bound above the threshold, and are left out wherever they do not apply."""

import json

import pytest

import mesa_jax as mj
from mesa_jax.cli.study_table import format_results
from mesa_jax.plots.study import plot_errors, plot_outliers
from mesa_jax.studies import predictions, run, storage, worker


def test_an_older_folder_gains_the_prediction_and_the_figures_draw_it(make_study, tmp_path, monkeypatch):
    study = make_study(sweep={"snr_db": [-12, -9, 20]})
    assert "predicted_rmse" not in mj.run_study(study, tmp_path).summary[0]
    monkeypatch.setattr(run, "unpredicted", predictions.unpredicted)
    mj.run_study(study, tmp_path)
    results = mj.load_results(tmp_path)
    rare, easy = results.summary[1:]
    assert [easy["predicted_rmse"], easy["predicted_rmse_deg"]] == pytest.approx(
        [easy["bound"], easy["bound_deg"]], 0.01
    )
    assert 0.001 < rare["predicted_outlier_rate"] < 0.01 and rare["predicted_rmse"] > 2 * rare["bound"]

    errors, rates = plot_errors(results).axes[0], plot_outliers(results).axes[0]
    for axes, name in [(errors, "predicted_rmse"), (rates, "predicted_outlier_rate")]:
        assert results.column("cheap", name).tolist() in [list(line.get_ydata()) for line in axes.lines]
    assert easy["predicted_outlier_rate"] < 1e-20 and rates.get_ylim()[0] > 1e-4
    results.summary[0]["outliers"] = 1
    assert f"{rare['predicted_outlier_rate']:.3%}" in format_results(results)

    record = json.loads((path := tmp_path / "trials/cheap/method.json").read_text())
    path.write_text(json.dumps(record | {"definition": mj.Method("mesa", model="auto").definition()}))
    assert "predicted_rmse" not in mj.load_results(tmp_path).summary[0]


def test_a_prediction_that_does_not_fit_in_memory_is_left_out(make_study, monkeypatch):
    def too_large(runner, key, *arguments, call=worker._Runner.call):
        if key[0] == "prediction":
            raise MemoryError
        return call(runner, key, *arguments)

    monkeypatch.setattr(run, "unpredicted", predictions.unpredicted)
    monkeypatch.setattr(worker._Runner, "call", too_large)
    [row] = mj.run_study(make_study(sweep={"snr_db": [0]})).summary
    assert row["trials"] == 100 and "predicted_rmse" not in row


@pytest.mark.parametrize(
    ("changes", "indices"),
    [
        ({}, [0, 1, 2]),
        ({"methods": [{"name": "mesa", "prior": {}}, "mdl"]}, [0, 1, 2]),
        ({"snr_db": 0, "sweep": {"correlation": [0, 0.5]}}, [0]),
        ({"snr_db": 0, "sweep": {"correlation": [0, 0.5]}, "model": {"correlation": True}}, [1]),
        ({"snr_db": 0, "sweep": {"phase_error_deg": [0, 5]}}, [0]),
        ({"frequencies": None, "random": True, "num_sources": 2}, []),
        ({"model": "auto"}, []),
        ({"prior": {"sector_deg": [-60, 60]}}, []),
        ({"methods": [{"name": "mesa", "robust": True}]}, []),
        ({"methods": "mdl"}, []),
        ({"signals": "qpsk"}, []),
        ({"impulses": {"share": 0.1, "power_db": 10}}, []),
        ({"coupling": 0.1}, []),
        ({"noise_spread_db": 1}, []),
        ({"distances": 20}, []),
    ],
)
def test_only_a_fixed_scene_with_the_methods_model_is_predicted(make_study, tmp_path, changes, indices):
    with storage.claimed(tmp_path, make_study(**{"methods": "mesa"} | changes)) as [claim]:
        assert [index for points in predictions.unpredicted(claim) for index in points] == indices
