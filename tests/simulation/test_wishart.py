"""Wishart draws against the moments of a sample covariance."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import digamma, polygamma

import mesa_jax as mj

ARRAY = mj.LinearArray([0, 1, 3, 7])
COHERENT = np.array([[1, 1j], [-1j, 1]])
TRIALS = 8000


@jax.jit
def draw(scene, num_snapshots):
    keys = jax.random.split(jax.random.key(0), TRIALS)
    return jax.vmap(lambda key: mj.simulate_covariance(key, scene, ARRAY, num_snapshots))(keys)


def scene_of(noise_power=0.5, correlation=None):
    return mj.Scene([-0.2, 0.13], [1.0, 2.0], noise_power, np.eye(2) if correlation is None else correlation)


@pytest.mark.parametrize("num_snapshots", [1, 3, 20, 1_000_000])
@pytest.mark.parametrize(("noise_power", "correlation"), [(0.5, None), (0.5, COHERENT), (0.0, COHERENT)])
def test_first_two_moments_are_those_of_a_sample_covariance(num_snapshots, noise_power, correlation):
    scene = scene_of(noise_power, correlation)
    exact = np.asarray(scene.covariance(ARRAY))
    scaled = (np.asarray(draw(scene, float(num_snapshots))) - exact) * np.sqrt(num_snapshots)
    unit = np.sqrt(np.outer(np.diag(exact), np.diag(exact)).real)
    assert np.all(np.abs(scaled.mean(0)) < 4.5 * unit / np.sqrt(TRIALS))
    # E[d_ij conj(d_kl)] = R_ik R_lj for one snapshot.
    second = np.einsum("tij,tkl->ijkl", scaled, scaled.conj()) / TRIALS
    assert np.all(np.abs(second - np.einsum("ik,lj->ijkl", exact, exact)) < 0.15 * np.multiply.outer(unit, unit))


@pytest.mark.parametrize(
    ("num_snapshots", "noise_power", "correlation", "rank"),
    [(1, 0.5, None, 1), (3, 0.5, None, 3), (4, 0.5, None, 4), (50, 0.0, None, 2), (50, 0.0, COHERENT, 1)],
)
def test_rank_is_that_of_the_snapshots(num_snapshots, noise_power, correlation, rank):
    draws = np.asarray(draw(scene_of(noise_power, correlation), float(num_snapshots)))[:50]
    assert set(np.linalg.matrix_rank(draws, tol=1e-11, hermitian=True)) == {rank}


def test_log_determinant_has_the_wishart_mean():
    scene, freedom = scene_of(), 5 - np.arange(4)
    logs = np.linalg.slogdet(5 * np.asarray(draw(scene, 5.0)))[1] - np.linalg.slogdet(scene.covariance(ARRAY))[1]
    assert abs(logs.mean() - digamma(freedom).sum()) < 4 * np.sqrt(polygamma(1, freedom).sum() / TRIALS)


@pytest.mark.parametrize("num_snapshots", [0, 2.5, -1])
def test_an_impossible_snapshot_count_is_refused(num_snapshots):
    with pytest.raises(mj.InputError, match="num_snapshots"):
        mj.simulate_covariance(jax.random.key(0), scene_of(), ARRAY, num_snapshots)


@pytest.mark.parametrize("num_snapshots", [1, 2, 30, 10**9])
def test_one_sources_power_is_gamma_distributed(num_snapshots):
    alone = mj.Scene([-0.2, 0.13], [1.0, 0.0], 0.0, np.eye(2))
    energy = num_snapshots * np.asarray(draw(alone, float(num_snapshots)))[:, 0, 0].real
    assert stats.kstest(energy, stats.gamma(num_snapshots).cdf).pvalue > 1e-3
