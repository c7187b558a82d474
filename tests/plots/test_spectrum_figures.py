"""Each view puts a source and its interval where a reader of its labels expects them."""

import io
from dataclasses import replace

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.model.estimate import Info
from mesa_jax.plots.spectrum import plot_spectrum

AZIMUTHS, ELEVATIONS = np.linspace(-180, 180, 73), np.linspace(0, 90, 10)
RING = mj.Spectrum(None, AZIMUTHS, 1 + np.exp(-((AZIMUTHS - 90) ** 2)))
SKY = replace(RING, powers=np.outer(1 + ELEVATIONS, RING.powers), elevations_deg=ELEVATIONS)
ERRORS = mj.StandardErrors(None, np.array([1.0, 5.0]), np.ones(2), np.array([2.0, 3.0]))


def estimate_with(**fields):
    return mj.Estimate(None, np.array([90.0, 178.0]), np.ones(2), 0.1, 0.0, 0, Info(), **fields)


def drawn(*arguments, **keywords):
    figure = plot_spectrum(*arguments, **keywords)
    figure.savefig(io.BytesIO(), dpi=30)
    return figure


def marked(axes, label):
    (line,) = (line for line in axes.lines if line.get_label() == label)
    return line.get_xydata()


def test_a_compass_has_north_at_the_top():
    (axes,) = drawn(RING, estimate_with(), bearings=True, north_deg=90).axes
    place, peak = marked(axes, "Estimates")[0], max(marked(axes, "Spectrum"), key=lambda point: point[1])
    assert (place[0], peak[0], axes.get_theta_offset()) == pytest.approx((0, 0, np.pi / 2))
    assert "from north" in axes.get_xlabel()


@pytest.mark.parametrize(("bearings", "label", "side"), [(False, "90°", [0, 1]), (True, "270°", [-1, 0])])
def test_a_polar_plot_is_seen_from_above_and_a_compass_has_x_at_the_top(bearings, label, side):
    (axes,) = drawn(RING, estimate_with(doubtful=np.array([False, True])), ERRORS, bearings=bearings).axes
    (place,) = marked(axes, "Estimates")
    offset = axes.transData.transform(place) - axes.transAxes.transform([0.5, 0.5])
    np.testing.assert_allclose(offset / np.linalg.norm(offset), side, atol=1e-6)
    assert axes.get_xticklabels()[np.abs(axes.get_xticks() - place[0]).argmin()].get_text() == label
    assert np.degrees(marked(axes, "Doubtful")[0, 0]) == pytest.approx(178)
    wedge = np.degrees(axes.collections[1].get_paths()[0].vertices[:, 0])
    assert (wedge.min(), wedge.max()) == pytest.approx((168.2, 187.8))


def test_only_the_half_space_with_power_is_drawn():
    (axes,) = drawn(replace(RING, powers=RING.powers * (AZIMUTHS >= 0)), estimate_with(), title="$5 or $6").axes
    assert (axes.get_thetamin(), axes.get_thetamax()) == pytest.approx((0, 180))
    assert axes.get_title() == r"\$5 or \$6"


def test_a_map_carries_an_interval_across_its_seam():
    estimate = estimate_with(elevations_deg=np.array([20.0, 50.0]))
    axes = drawn(SKY, estimate, ERRORS).axes[0]
    assert (axes.get_xlim(), axes.get_ylim()) == ((-180, 180), (0, 90))
    across, up = (np.array(bars.get_segments()) for bars in axes.containers[1].lines[2])
    np.testing.assert_allclose(across[:2, :, 0], [[-191.8, -172.2], [168.2, 187.8]])
    np.testing.assert_allclose(up[1, :, 1], [44.12, 55.88])
    compass = drawn(SKY, estimate, ERRORS, bearings=True).axes[0]
    label = compass.xaxis.get_major_formatter()
    assert [label(x) for x in [*compass.get_xlim(), *marked(compass, "Estimates")[:, 0]]] == [
        "0°",
        "360°",
        "270°",
        "182°",
    ]


@pytest.mark.parametrize("bands", [1, 3])
def test_bands_get_a_panel_in_the_order_of_their_frequencies(bands):
    powers, hertz = np.array([[10.0, 0], [1, 1], [100, 1]])[:bands], np.array([900, 300, 600])[:bands]
    estimate = estimate_with(band_powers=powers, band_noise_powers=np.ones(bands))
    panel = drawn(RING, estimate, frequencies_hz=hertz).axes[-1]
    np.testing.assert_allclose(marked(panel, "1: 90°"), [[300, 0], [600, 20], [900, 10]][-bands:])
    assert np.isnan(marked(panel, "2: 178°")[-1, 1])
    with pytest.raises(mj.InputError, match=f"frequencies_hz .* {bands} bands"):
        plot_spectrum(RING, estimate, frequencies_hz=[1, 2])


@pytest.mark.parametrize("spectrum", [RING, SKY, replace(SKY, powers=SKY.powers[:1], elevations_deg=ELEVATIONS[:1])])
def test_no_sources(spectrum):
    empty = mj.Estimate(None, np.zeros(0), np.zeros(0), 0.1, 0.0, 0, Info(), band_powers=np.zeros((3, 0)))
    assert not drawn(spectrum, empty, mj.StandardErrors(None, np.zeros(0), np.zeros(0))).legends
