"""The scenes that a study draws."""

from functools import partial

import jax
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.studies.draws import draw_trials, point_table
from mesa_jax.studies.experiments import load_experiment
from mesa_jax.studies.trial import run_trial


def scenes_of(study, point, count=1):
    def scene(key):
        return study.scenes.scene(key, point, point.num_sources, bool(point.separation))

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(scene))(jax.random.split(jax.random.key(0), count)))


def test_random_scenes_are_uniform_among_those_that_keep_the_gap():
    settings = {"sector_deg": (-40, 50), "min_separation_deg": 10, "power_range_db": 6}
    study = mj.Study(array="mra:6", random=settings, num_sources=3, snr_db=0, num_snapshots=9)
    scenes = scenes_of(study, study.points[0], 4000)
    angles = np.sort(np.degrees(np.arcsin(2 * scenes.frequencies)))
    rejection = np.sort(np.random.default_rng(0).uniform(-40, 50, (20000, 3)))
    rejection = rejection[np.diff(rejection).min(axis=1) >= 10]
    assert np.diff(angles).min() >= 10 and angles.min() >= -40 and angles.max() <= 50
    quantiles = [np.quantile(sample, [0.1, 0.5, 0.9], axis=0) for sample in (angles, rejection)]
    np.testing.assert_allclose(*quantiles, atol=2)
    assert np.ptp(10 * np.log10(scenes.powers)) == pytest.approx(6, abs=0.05)


def test_a_random_pair_keeps_its_separation_and_the_rest_keep_their_gap():
    settings = {"min_separation": 0.15}
    study = mj.Study(array="mra:6", random=settings, num_sources=4, separation=0.02, snr_db=0, num_snapshots=9)
    frequencies = scenes_of(study, study.points[0], 500).frequencies
    np.testing.assert_allclose(frequencies[:, 3] - frequencies[:, 2], 0.02)
    gaps = np.diff(np.sort(frequencies), append=frequencies.min(axis=1, keepdims=True) + 1)
    assert np.sort(gaps)[:, 1].min() >= 0.15 - 1e-12


def test_the_papers_scenes():
    third, seventh = load_experiment(3), load_experiment(7)
    np.testing.assert_allclose(scenes_of(third, third.points[3]).frequencies[0], -0.44 + 0.98 * np.arange(5) / 5)
    expected = np.eye(7, dtype=complex)
    expected[0, 3], expected[3, 0] = 0.5 * np.exp(1j * np.pi / 4), 0.5 * np.exp(-1j * np.pi / 4)
    np.testing.assert_allclose(scenes_of(seventh, seventh.points[5]).correlation[0], expected)


def test_a_random_correlated_study_reports_the_correlated_bound_of_each_trial(make_study):
    study = make_study(frequencies=None, random=True, num_sources=2, snr_db=0, sweep={"correlation": [0, 0.9]})
    results = mj.run_study(study)
    trials = results.trials("cheap", 0.9)
    scene = mj.Scene(trials["true_frequencies"][7], correlation=[[1, 0.9], [0.9, 1]])
    np.testing.assert_allclose(trials["crb"][7], np.diag(mj.crb(scene, study.array, 100)), rtol=1e-8)
    assert results.column("cheap", "bound")[1] == pytest.approx(np.sqrt(trials["crb"].mean()))
    assert len(np.unique(trials["true_frequencies"])) == 200


def test_the_path_from_key_to_error_exports_for_cuda(make_study):
    study = make_study()

    def errors(*arguments):
        draws = draw_trials(study.scenes, 2, False, *arguments)
        return jax.vmap(partial(run_trial, mj.Method("mesa"), study.array))(draws).trials.errors

    arguments = (*point_table(0, study.points), np.zeros(8, np.int32), np.arange(8, dtype=np.uint32))
    module = jax.export.export(jax.jit(errors), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in module and "geev" not in module
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)
