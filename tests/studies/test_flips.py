"""Errors in degrees are those of the angles returned, even where the frequency is nearly right."""

from pathlib import Path

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.cli.study_table import format_results
from mesa_jax.plots.study import plot_errors
from mesa_jax.studies.records import Trials
from mesa_jax.studies.results import restore_angles


def test_a_new_study_counts_and_names_its_flips(make_study):
    def either_end(covariance, array, num_sources):
        return array.to_frequencies(np.array([-20.0, 87.0])) * np.array([1, -1]) ** (covariance[0, 0].real > 2.1)

    results = mj.run_study(make_study(frequencies=None, angles_deg=[-20, 87], methods=either_end))
    trials, row = results.trials("either_end", 10), results.summary[1]
    flips = np.sum(trials["frequencies"][:, 1] < 0)
    np.testing.assert_allclose(trials["errors_deg"], trials["angles_deg"] - [[-20, 87]], atol=1e-9)
    assert 20 < flips == row["flips"] < 80 and row["rmse"] < 0.002 and row["outlier_rate"] == 0
    assert row["rmse_deg"] == pytest.approx(174 * np.sqrt(flips / 200))
    assert "flips" in format_results(results) and f"{flips:.1f}%" in format_results(results)
    assert "flipped" in plot_errors(results).legends[0].get_texts()[0].get_text()


def test_a_folder_of_the_first_release_is_corrected_as_it_is_read():
    results = mj.load_results(Path(__file__).parents[1] / "release/data/unfinished")
    trials = results.trials("ss_esprit", 0)
    errors = np.degrees(np.arcsin(2 * trials["frequencies"])) - [[-20, 87]]
    np.testing.assert_allclose(trials["errors_deg"], errors, atol=1e-9)
    assert results.summary[0]["rmse_deg"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert results.summary[0]["flips"] == np.sum(errors < -90) == 5


@pytest.mark.parametrize(("sector_deg", "expected"), [(None, -np.degrees(np.arcsin(0.25))), ((20, 80), 48.590378)])
def test_a_stored_alias_is_the_one_that_the_method_chose(sector_deg, expected):
    stored = Trials(frequencies=np.array([[-0.25]]), true_frequencies=np.array([[0.75]]))
    assert restore_angles(stored, 1.0, sector_deg).angles_deg.item() == pytest.approx(expected)
