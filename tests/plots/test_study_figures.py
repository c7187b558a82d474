"""A study's figures hold its numbers, and its labels as they were typed."""

import io

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.model.estimate import Info
from mesa_jax.plots import study as study_figures
from mesa_jax.plots.study import plot_errors, plot_likelihood, plot_sources
from mesa_jax.studies.sweep import SWEEPABLE

pytestmark = pytest.mark.usefixtures("unoptimised", "without_predictions")
LABEL = r"_from $5 to $\oops"


def with_history(covariance, array, num_sources):
    frequencies, one = jnp.array([-0.21, 0.12]), jnp.array(1.0)
    return mj.Estimate(frequencies, frequencies, jnp.ones(2), one, one, 0, Info(nll_history=jnp.array([3, 2, np.nan])))


def fails_in_noise(covariance, array, num_sources, noise_power):
    return jnp.where(noise_power > 0.5, np.nan, jnp.array([-0.19, 0.1]))


@pytest.fixture(scope="module")
def results():
    methods = [mj.Method(with_history, label=LABEL), fails_in_noise]
    sweep = {"snr_db": [0, 10, 20]}
    study = mj.Study(array="mra:6", frequencies=[-0.2, 0.1], num_snapshots=100, sweep=sweep, methods=methods)
    return mj.run_study(study)


def curves(figure):
    return [np.asarray(line.get_ydata(), float).tolist() for axes in figure.axes for line in axes.lines]


def test_the_error_figure_holds_each_curve_the_bound_and_the_failures(results):
    figure = plot_errors(results)
    for method, name in [(LABEL, "rmse"), ("fails_in_noise", "rmse"), (LABEL, "bound")]:
        assert results.column(method, name).tolist() in curves(figure)
    assert [text.get_text() for text in figure.axes[0].texts] == ["200 failed"]
    assert len({line.get_marker() for line in figure.axes[0].lines}) == 3


def test_the_likelihood_figure_holds_the_steps_and_the_truth(results):
    drawn = curves(plot_likelihood(results, 10, trial=4))
    assert [3, 2, 1] in drawn and [results.trials(LABEL, 10)["true_nll"][4]] * 2 in drawn
    with pytest.raises(mj.InputError, match="no trial 200"):
        plot_likelihood(results, trial=200)


def test_the_sources_figure_shows_estimates_and_says_which_failed(results):
    first, second = plot_sources(results, 0).axes
    assert first.lines[0].get_xdata().tolist() == [-0.21, 0.12]
    assert second.get_title("left") == "fails_in_noise: failed"


@pytest.mark.parametrize("plot", [plot_errors, plot_likelihood, plot_sources])
def test_dollar_signs_stay_text(results, plot):
    drawing = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plot(results).savefig(drawing, format="svg")
    assert f">{LABEL}</text>" in drawing.getvalue()


def test_each_swept_key_is_named_in_words():
    assert study_figures._QUANTITIES.keys() == {*SWEEPABLE, "array"}
    assert study_figures._point_label({"num_sources": 3, "snr_db": 10}) == "Sources: 3, SNR: 10 dB"
