"""SPICE, SBL, SPA, root-MUSIC, ESPRIT, MDL and AIC, against exact covariances and plain versions."""

from functools import cache, partial

import jax
import numpy as np
import pytest
from scipy.linalg import eigh, toeplitz
from scipy.optimize import minimize

import mesa_jax as mj
from bench import reference
from bench.draws import sample_covariances
from bench.scenes import draw, errors, experiment
from mesa_jax.baselines.covariance_fitting import fit_toeplitz
from mesa_jax.baselines.subspace import count_by_eigenvalues
from mesa_jax.studies.draws import Draw
from mesa_jax.studies.methods import CATALOGUE, as_method
from mesa_jax.studies.trial import apply_method

pytestmark = pytest.mark.usefixtures("unoptimised")
ORDER, GAINS = np.array([3, 0, 4, 1, 2]), np.exp(1j * np.arange(5))
UNIFORM = mj.LinearArray(ORDER + 7, gains=GAINS)
# More sources than sensors, with one across the ends of the grid.
SPARSE, MANY = mj.mra(4), np.array([-0.4999, -0.31, -0.07, 0.13, 0.32])
# Each with its tolerance, which for a grid is half a cell.
SCENES = {
    "root_music": (UNIFORM, np.array([-0.2, 0.1]), 1e-8),
    "esprit": (UNIFORM, np.array([-0.2, 0.1]), 1e-8),
    "spa": (mj.LinearArray([0, 1, 4, 9]), np.array([-0.3, 0.02, 0.21]), 1e-6),
    "spice": (SPARSE, MANY, 2e-3),
    "sbl": (SPARSE, MANY, 2e-3),
}
EXACT, TINY, BROKEN, SINGULAR, SAMPLED = 0, 1, 2, 3, slice(4, None)


@cache
def solved(name):
    array, frequencies, _ = SCENES[name]
    vectors = np.exp(2j * np.pi * np.outer(array.indices, frequencies)) * (GAINS[:, None] if array is UNIFORM else 1)
    noiseless = vectors @ vectors.conj().T
    exact = noiseless + 0.1 * np.eye(array.num_sensors)
    sampled = sample_covariances(np.random.default_rng(0), np.stack([exact] * 3), 500)
    covariances = np.concatenate([[exact, 1e-12 * exact, np.nan * exact, noiseless], sampled])
    return covariances, jax.tree.map(np.asarray, getattr(mj, name)(covariances, array, len(frequencies)))


def largest_error(found, wanted):
    """Return the largest distance, round the circle, from a wanted frequency to the nearest one found."""
    return np.abs((found[:, None] - wanted[None] + 0.5) % 1 - 0.5).min(0).max()


@pytest.mark.parametrize("name", SCENES)
def test_exact_covariances_give_the_sources_at_any_scale(name):
    (_, frequencies, tolerance), estimate = SCENES[name], solved(name)[1]
    assert largest_error(estimate.frequencies[EXACT], frequencies) < tolerance
    assert largest_error(estimate.frequencies[SINGULAR], frequencies) < max(tolerance, 1e-4)
    assert largest_error(estimate.frequencies[TINY], estimate.frequencies[EXACT]) < 1e-8
    np.testing.assert_allclose(estimate.powers[EXACT], 1, rtol=0.02)
    assert estimate.status.tolist() == [0, 0, mj.Status.INVALID_INPUT, 0, 0, 0, 0]


@pytest.mark.parametrize("name", ["root_music", "esprit"])
def test_root_music_and_esprit_match_numpy(name):
    covariances, estimate = solved(name)
    places = np.argsort(ORDER)
    for covariance, found in zip(covariances[SAMPLED], estimate.frequencies[SAMPLED], strict=True):
        plain = (covariance / np.outer(GAINS, GAINS.conj()))[np.ix_(places, places)]
        np.testing.assert_allclose(found, getattr(reference, name)(plain, 2), atol=1e-9)


@pytest.mark.parametrize(("name", "backward", "size", "count"), [("root_music", True, 4, 3), ("esprit", False, 3, 2)])
def test_smoothing_separates_coherent_sources_whatever_the_gains_and_matches_numpy(name, backward, size, count):
    """Two subarrays and their reversals separate three coherent sources; three subarrays alone separate two."""
    gains, frequencies = GAINS * [1, 3, 0.5, 1, 2], np.array([-0.2, 0.1, 0.33][:count])
    wave = gains * (np.exp(2j * np.pi * np.outer(ORDER, frequencies)) @ [1, 0.8j, -0.6 + 0.5j][:count])
    exact = np.outer(wave, wave.conj()) + 0.1 * np.eye(5)
    sampled = sample_covariances(np.random.default_rng(0), exact, 50)
    solve = partial(getattr(mj, name), num_sources=count, forward_backward=backward, subarray=size)
    found = np.asarray(solve(np.stack([exact, sampled]), UNIFORM.with_errors(gains=gains)).frequencies)
    np.testing.assert_allclose(found[0], frequencies, atol=1e-8)

    def smoothed(matrix):
        plain = (matrix / np.outer(gains, gains.conj()))[np.ix_(*[np.argsort(ORDER)] * 2)]
        total = sum(plain[at : at + size, at : at + size] for at in range(6 - size))
        return total + backward * np.flip(total).conj()

    noise = smoothed(np.eye(5))
    signal = noise @ eigh(smoothed(sampled), noise)[1][:, -count:]
    np.testing.assert_allclose(found[1], getattr(reference, name)(signal @ signal.conj().T, count), atol=1e-9)


def test_sbl_keeps_a_weak_source_when_coupling_splits_a_strong_one():
    line, truth = mj.ula(8), np.array([-0.372, -0.195, 0.017, 0.163, 0.328])
    coupling = toeplitz(*[[1, *0.3 * np.exp(1j * np.radians([60, 37.5, 15])) / [1, 2, 3], 0, 0, 0, 0]] * 2)
    exact = np.asarray(mj.Scene(truth, noise_power=0.01).covariance(line.with_errors(coupling=coupling)))
    covariances = sample_covariances(np.random.default_rng(0), np.tile(exact, (40, 1, 1)), 200)
    assert np.mean(np.abs(mj.sbl(covariances, line, 5).frequencies - truth[None]).max(1) > 1 / 16) <= 0.05


def test_sbl_parts_a_close_pair_as_a_numpy_loop_does_and_has_no_floor_at_the_grid():
    close, clean = experiment(4, 0.015, 40), draw(mj.mra(6), [-0.31, 0.043, 0.177], 40, 100, 4)
    found = np.asarray(mj.sbl(np.concatenate([close.covariances, clean.covariances]), close.array, 3).frequencies)
    assert np.mean(np.abs(errors(found[:40], close.frequencies)).max(1) > 0.0075) <= 0.05
    assert np.abs(errors(found[40:], clean.frequencies)).max() < 2e-4  # a twelfth of a cell
    grid = np.arange(500) / 500 - 0.5
    steering = np.exp(2j * np.pi * np.outer(close.array.indices, grid))
    plain = np.array([grid[reference.sbl(covariance, steering, 3, 400)] for covariance in close.covariances[:3]])
    np.testing.assert_allclose(found[:3], plain, atol=2e-3)


@pytest.mark.parametrize("name", ["spice", "sbl"])
def test_the_grid_methods_lie_on_the_peaks_of_a_numpy_loop(name):
    covariances, estimate = solved(name)
    grid = np.arange(1000) / 1000
    steering = np.exp(2j * np.pi * np.outer(SPARSE.indices, grid))
    for covariance, found in zip(covariances[SAMPLED], estimate.frequencies[SAMPLED], strict=True):
        powers = reference.grid_powers(covariance / np.diag(covariance).real.mean(), steering, name, 250)
        peaks = np.where((powers > np.roll(powers, 1)) & (powers > np.roll(powers, -1)), powers, 0)
        assert largest_error(found, grid[np.argsort(peaks)[-len(MANY) :]]) < 1.5e-3


@pytest.mark.parametrize(
    ("name", "array", "elevations"),
    [
        ("spice", mj.circular(6, 0.5, elevation=True), [20, 55]),
        ("sbl", mj.circular(5, 0.4, wavelengths=[1, 1.3]), None),
    ],
)
def test_the_grid_methods_take_any_array(name, array, elevations):
    covariance = jax.jit(lambda: mj.Scene.from_angles([-120, 179.9], 10, elevations_deg=elevations).covariance(array))()
    estimate = getattr(mj, name)(covariance, array, 2)
    np.testing.assert_allclose(np.sort(estimate.angles_deg % 360), [179.9, 240], atol=0.3)
    if elevations is not None:
        assert np.sort(estimate.elevations_deg) == pytest.approx(elevations, abs=0.7)  # a fifth of a cell


def test_spa_reaches_the_least_misfit_that_scipy_finds_over_sources_anywhere():
    indices, covariance = np.array(SPARSE.indices), solved("spice")[0][-1] / 5
    inverse = np.linalg.inv(covariance)

    def misfit(model):
        return np.trace(np.linalg.solve(model, covariance) + inverse @ model).real

    def of_sources(values):
        steering = np.exp(2j * np.pi * np.outer(indices, values[:7])) * values[7:14]
        return misfit(steering @ steering.conj().T + values[14] ** 2 * np.eye(4))

    least = minimize(of_sources, np.r_[MANY, -0.2, 0.2, np.full(5, 0.4), 0.05, 0.05, 0.1]).fun
    lags = np.asarray(jax.jit(fit_toeplitz, static_argnums=1)(covariance, SPARSE.indices)[0])
    assert misfit(np.r_[lags, lags[:0:-1].conj()][np.subtract.outer(indices, indices)]) == pytest.approx(
        least, abs=1e-5
    )


@pytest.mark.parametrize(("criterion", "penalty"), [("mdl", np.log(30) / 2), ("aic", 1)])
def test_the_counts_match_the_formula(criterion, penalty):
    exact = np.broadcast_to(np.diag([4, 2, 1, 1, 1.0]), (200, 5, 5))
    covariances = sample_covariances(np.random.default_rng(0), exact, 30)
    values = np.linalg.eigvalsh(covariances)
    spreads = [np.log(values[:, : 5 - k].mean(1)) - np.log(values[:, : 5 - k]).mean(1) for k in range(5)]
    expected = np.argmin([30 * (5 - k) * spread + penalty * k * (10 - k) for k, spread in enumerate(spreads)], axis=0)
    covariances[0], expected[0] = np.nan, -1
    counts = jax.jit(count_by_eigenvalues, static_argnums=2)(covariances, 30, criterion)
    assert counts.tolist() == expected.tolist() and len(set(expected)) > 2


@pytest.mark.parametrize(
    ("name", "array", "count", "cause"),
    [
        ("root_music", SPARSE, 2, "Root-MUSIC.*uniform"),
        ("esprit", mj.ula(4), 4, "ESPRIT.*4 sources for 4 sensors"),
        ("spa", mj.circular(4, 0.3), 1, "SPA.*LinearArray"),
        ("sbl", mj.circular(64, 25, elevation=True), 1, "SBL.*cells"),
    ],
)
def test_what_a_method_cannot_do_is_refused(name, array, count, cause):
    with pytest.raises(mj.InputError, match=cause):
        getattr(mj, name)(np.eye(array.num_sensors), array, count)


@pytest.mark.parametrize(
    ("name", "array", "settings", "cause"),
    [
        ("root_music", SPARSE, {"subarray": 3}, "uniform"),
        ("root_music", UNIFORM, {"subarray": 2}, "from 3 to 5; got 2"),
        ("esprit", UNIFORM, {"subarray": 6}, "from 3 to 5; got 6"),
        ("esprit", UNIFORM, {"subarray": 3.5}, "subarray must be a whole number"),
        ("esprit", UNIFORM.with_errors(position_offsets=ORDER / 99), {"forward_backward": True}, "position_offsets"),
        ("music", UNIFORM, {"forward_backward": "yes"}, "forward_backward must be"),
        ("music", SPARSE, {"forward_backward": True}, r"symmetric.*sensors \[1, 2\]"),
        ("music", mj.circular(5, 0.4), {"forward_backward": True}, "symmetric"),
        ("music", mj.circular(6, 0.4, distance=True), {"forward_backward": True}, "plane waves"),
    ],
)
def test_smoothing_that_the_array_does_not_allow_is_refused_in_a_call_and_in_a_study(name, array, settings, cause):
    with pytest.raises(mj.InputError, match=cause):
        getattr(mj, name)(np.eye(array.num_sensors), array, 2, **settings)
    with pytest.raises(mj.InputError, match=cause):
        mj.Study(array=array, angles_deg=[-20, 30], snr_db=0, num_snapshots=9, methods=[{"name": name, **settings}])


def test_a_study_passes_on_the_smoothing_and_records_it(monkeypatch):
    def stand_in(covariance, array, num_sources, *, forward_backward=False, subarray=None):
        return np.array([0.1 * forward_backward, subarray / 10])

    monkeypatch.setitem(CATALOGUE, "esprit", CATALOGUE["esprit"]._replace(function=stand_in))
    method = as_method({"name": "esprit", "forward_backward": True, "subarray": 4})
    trial = Draw(np.eye(5), 9, np.zeros(2), np.ones(2), *[None] * 4)
    assert jax.jit(lambda: apply_method(method, UNIFORM, trial).frequencies)().tolist() == [0.1, 0.4]
    assert method.definition() == {"name": "esprit", "forward_backward": True, "subarray": 4}
    with pytest.raises(mj.InputError, match="subarray applies to esprit, root_music, not to 'music'"):
        mj.Method("music", subarray=4)
