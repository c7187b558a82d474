"""The Wiener filter against the one made from the truth."""

import dataclasses

import jax
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.arrays.manifold import manifold_of
from mesa_jax.inference.separation import wiener_filters
from mesa_jax.model.point import Point

pytestmark = pytest.mark.usefixtures("unoptimised")


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def by_truth(steering, powers, noise, snapshots):
    weighted = steering * powers
    covariance = weighted @ steering.mT.conj() + noise * np.eye(steering.shape[-2])
    return steering[..., :1, :].mT * (weighted.mT.conj() @ np.linalg.solve(covariance, snapshots))


def test_more_sources_than_sensors_come_within_a_fifth_of_a_decibel():
    rng, array = np.random.default_rng(0), mj.mra(6)
    steering = np.exp(2j * np.pi * np.outer(array.indices, np.linspace(-0.41, 0.4, 7)))
    signals = gaussian(rng, 7, 1000)
    snapshots = steering @ signals + 0.1**0.5 * gaussian(rng, 6, 1000)
    found = mj.separate(snapshots, mj.mesa(mj.sample_covariance(snapshots), array, 7), array)
    best = by_truth(steering, 1, 0.1, snapshots)
    assert 10 * np.log10(np.var(found - signals) / np.var(best - signals)) < 0.2


def test_bands_gains_trials_and_the_derivative():
    rng, angles = np.random.default_rng(1), np.array([-100.0, 40])
    array = mj.circular(4, 0.4, wavelengths=[1, 1.5, 2], gains=1 + 0.3 * gaussian(rng, 4))
    powers, noise = rng.uniform(0.5, 2, (3, 2)) * [[1], [1e-9], [1e9]], np.array([0.1, 1e-9, 1e8])
    snapshots = gaussian(rng, 2, 3, 4, 5)
    one = mj.Estimate(
        None, angles, powers.sum(0), noise.sum(), 0.0, 0, None, band_powers=powers, band_noise_powers=noise
    )
    estimate = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), one)

    def at(shift):
        return mj.separate(snapshots, dataclasses.replace(estimate, angles_deg=estimate.angles_deg + shift), array)

    def expected(shift):
        return by_truth(np.asarray(array.steering(angles + shift)), powers[:, None], noise[:, None, None], snapshots)

    found, slope = jax.jvp(at, (np.zeros((2, 2)),), (np.ones((2, 2)),))
    np.testing.assert_allclose(found, expected(0), atol=1e-9)
    np.testing.assert_allclose(slope, (expected(1e-4) - expected(-1e-4)) / 2e-4, atol=1e-6)
    with pytest.raises(mj.InputError, match=r"\(..., 3, 4, snapshots\)"):
        mj.separate(snapshots.mT, estimate, array)


def test_reverberation_goes_to_the_sources_by_their_powers_and_louder_diffuse_noise_is_left_out():
    array, angles = mj.circular(4, 0.4, wavelengths=[1, 2]), np.array([-100.0, 40])
    powers, diffuse, noise = np.array([[1.0, 3], [1, 3]]), np.array([2.0, 40]), np.array([0.1, 0.1])
    directions = np.stack([np.cos(np.radians(angles)), np.sin(np.radians(angles))], 1)[..., None]
    point = Point(directions, np.ones((2, 1), bool), powers.T, noise, diffuse=diffuse)
    found = jax.jit(wiener_filters, static_argnums=2)(point, manifold_of(array, float, diffuse=True), 4)
    gaps = np.linalg.norm(np.asarray(array.positions)[:, None] - np.asarray(array.positions)[None], axis=2)
    for band, reverberation in enumerate([[0.5, 1.5], [4, 12]]):
        steering, coherence = np.asarray(array.steering(angles))[band], np.sinc(2 * gaps / (band + 1))
        direct = np.einsum("mk,k,nk->kmn", steering, powers[band], steering.conj())
        covariance = direct.sum(0) + diffuse[band] * coherence + noise[band] * np.eye(4)
        expected = (direct[:, 0] + np.outer(reverberation, coherence[0])) @ np.linalg.inv(covariance)
        np.testing.assert_allclose(found[band], expected, atol=1e-9)
