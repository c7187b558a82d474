"""Studies on a `SensorArray` pair and score by the angle between directions, and give the bound as such an angle."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.cli.study_table import format_results
from mesa_jax.plots.study import plot_errors, plot_sources
from mesa_jax.studies.methods import CATALOGUE


def test_refined_music_meets_the_bound_at_the_back_and_the_zenith_and_its_intervals_cover(tmp_path):
    sources = {"angles_deg": [180, 20], "elevations_deg": [35, 90], "elevation": True, "precision": "single"}
    study = mj.Study(
        array="circular:5,0.42", **sources, snr_db=15, num_snapshots=200, methods="music+refine", coverage=True
    )
    results = mj.run_study(study, tmp_path, block_size=100, num_workers=1)
    [row], trials = results.summary, results.trials("music+refine")
    assert 0.88 < row["rmse_deg"] / row["bound_deg"] < 1.12 and 0.9 < row["coverage"] < 0.98
    assert (row["resolution_probability"], row["outlier_rate"], row["flips"]) == (1, 0, 0)
    assert row["bias"] < 0.2 * row["rmse"] and np.all(trials["nll"] <= trials["true_nll"])
    assert np.ptp(trials["angles_deg"], axis=0).min() > 300

    assert plot_errors(results).axes[1].lines[0].get_ydata().tolist() == [100 * row["coverage"]]
    assert plot_sources(results).axes[0].lines[-1].get_ydata().tolist() == trials["elevations_deg"][0].tolist()
    longer = mj.run_study(dataclasses.replace(study, num_trials=300), tmp_path, block_size=100)
    np.testing.assert_array_equal(longer.trials("music+refine")["errors"][:200], trials["errors"])
    with pytest.raises(mj.InputError, match="different study: positions"):
        mj.run_study(dataclasses.replace(study, array=mj.circular(5, 0.43, elevation=True)), tmp_path)


def test_bands_are_drawn_and_a_mirror_image_or_a_failure_counts_in_full():
    received = []

    def either_side(covariance, array, num_sources, noise_power):
        received.append((covariance, noise_power))
        return [[152, -179], [-179, 30], None, [-179, 152]][len(received) % 4]

    line = {"positions": [0, 0.4, 1.3, 1.9], "wavelengths": [1, 2, 3], "angles_deg": [150, 179]}
    study = mj.Study(**line, snr_db=10, num_snapshots=10**12, methods=mj.Method(either_side, jit=False))
    results = mj.run_study(study, block_size=100, num_workers=1)
    scene, [row] = mj.Scene.from_angles([150, 179], 10), results.summary
    np.testing.assert_allclose(received[0][0], jax.jit(scene.covariance)(study.array), atol=1e-4)
    assert received[0][1] == pytest.approx(0.3)
    errors = results.trials("either_side")["errors_deg"][:4]
    np.testing.assert_allclose(errors, [[-120, 2], [np.nan] * 2, [2, 2], [2, 2]])
    assert (row["flips"], row["failed"], row["resolution_probability"], row["outlier_rate"]) == (50, 50, 0.5, 0.5)
    assert row["rmse_deg"] == pytest.approx(np.sqrt((120**2 + 2 * 180**2 + 5 * 4) / 8))
    assert "mirror image" in format_results(results) and "x >= 0" in format_results(results)


def test_a_model_reaches_mesa_and_the_refinement(make_study, monkeypatch):
    """Stand-ins that report what they were given, since the real ones take long to compile."""
    given = []

    def mesa(covariance, array, num_sources, *, model=None, **_):
        given.append(model)
        return jnp.array([-0.2, 0.1])

    def refine(estimate, covariance, array, *, model, **_):
        given.append(model)
        return estimate

    for name in ("mesa", "mesa_1"):
        monkeypatch.setitem(CATALOGUE, name, CATALOGUE[name]._replace(function=mesa))
    monkeypatch.setattr("mesa_jax.studies.trial.refine", refine)
    model = mj.Model(correlation=True, diffuse_noise=True)
    methods = [mj.Method(name, model=model) for name in ("mesa", "mesa_1+refine")]
    mj.run_study(make_study(methods=methods, num_trials=5), num_workers=1)
    assert given == [model, None, model]
