"""The Cramer-Rao bound against an outside value, closed forms and a plain NumPy Fisher matrix."""

from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj

ARRAY = mj.mra(6)
THREE = np.array([-0.2, -0.1, 0.2])
SEVEN = np.array([-0.43, -0.28, -0.21, -0.05, 0.1, 0.26, 0.42])
OFFSETS = np.array([0.0, 0.03, -0.02, 0.05, 0.01, -0.04])


def correlated(count, pair, value):
    matrix = np.eye(count, dtype=complex)
    matrix[pair], matrix[pair[::-1]] = value, np.conj(value)
    return matrix


def plain_model(scene, array):
    offsets = 0 if array.position_offsets is None else np.asarray(array.position_offsets) / array.spacing
    positions = (np.array(array.indices) + offsets)[:, None]
    gains = 1 if array.gains is None else np.asarray(array.gains)[:, None]
    a = gains * np.exp(2j * np.pi * positions * np.asarray(scene.frequencies))
    correlation = np.eye(a.shape[1]) if scene.correlation is None else np.asarray(scene.correlation)
    sources = correlation * np.sqrt(np.outer(scene.powers, scene.powers))
    inverse = np.linalg.inv(a @ sources @ a.conj().T + float(scene.noise_power) * np.eye(len(a)))
    return a, 2j * np.pi * positions * a, sources, inverse


def plain_bound(scene, array, num_snapshots):
    a, d, sources, inverse = plain_model(scene, array)
    count = len(sources)
    halves = [np.outer(d[:, k], sources[k] @ a.conj().T) for k in range(count)]
    halves += [np.outer(a[:, k], a[:, k].conj()) for k in range(count)] + [np.eye(len(a))]
    for i, j in combinations(range(count), 2):
        halves += [unit * np.outer(a[:, i], a[:, j].conj()) for unit in (1, 1j) if sources[i, j] != 0]
    terms = [inverse @ (half + half.conj().T) for half in halves]
    fisher = num_snapshots * np.einsum("imn,jnm->ij", terms, terms).real
    scale = np.outer(*[np.diag(fisher) ** -0.5] * 2)
    return (np.linalg.inv(fisher * scale) * scale)[:count, :count]


def assert_same_bound(actual, expected, tolerance):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(np.asarray(actual) / scale, expected / scale, atol=tolerance, rtol=0)


def test_matches_the_value_in_doatools():
    angles = np.linspace(-np.pi / 3, np.pi / 4, 3)
    bound = mj.crb(mj.Scene(np.sin(angles) / 2, [2, 3, 1], 1.0), mj.ula(10), 100)
    in_radians = np.diag(bound) / (np.cos(angles) / 2) ** 2
    np.testing.assert_allclose(in_radians, [1.3757938e-5, 2.2173076e-6, 1.4740719e-5], rtol=1e-6)


@pytest.mark.parametrize(
    "frequencies, noise_power, correlation",
    [
        (SEVEN, 0.1, None),
        (SEVEN, 0.0, None),
        (SEVEN, 0.1, correlated(7, (0, 3), np.exp(0.25j * np.pi))),
        (THREE, 1e-6, None),
        ([-0.2, 0.1, 0.101], 0.1, None),
        ([-0.2, 0.1, 0.1001], 1e-6, None),
    ],
)
def test_matches_the_plain_fisher_matrix(frequencies, noise_power, correlation):
    scene = mj.Scene(frequencies, np.linspace(1, 2, len(frequencies)), noise_power, correlation)
    assert_same_bound(mj.crb(scene, ARRAY, 200), plain_bound(scene, ARRAY, 200), 1e-4)  # the plain form's error


def test_uses_offsets_gains_and_the_origin_exactly():
    gains = np.linspace(0.5, 2, 6) * np.exp(1j * np.arange(6))
    array = mj.LinearArray([9, 3, 4, 14, 12, 16], 0.4, position_offsets=OFFSETS, gains=gains)
    scene = mj.Scene([-0.1, -0.05], [1, 3], 0.2, correlated(2, (0, 1), 0.8j))
    assert_same_bound(mj.crb(scene, array, 50), plain_bound(scene, array, 50), 1e-9)


def test_unknown_source_covariance_gives_the_classical_formula():
    scene = mj.Scene(THREE, [1, 2, 3], 0.1, correlated(3, (0, 1), np.exp(1j)))
    a, d, sources, inverse = plain_model(scene, ARRAY)
    outside = d.conj().T @ (d - a @ np.linalg.pinv(a) @ d)
    expected = 0.1 / 200 * np.linalg.inv((outside * (sources @ a.conj().T @ inverse @ a @ sources).T).real)
    assert_same_bound(mj.crb(scene, ARRAY, 100, source_covariance="unknown"), expected, 1e-9)
    without = plain_bound(mj.Scene(THREE, [1, 2, 3], 0.1), ARRAY, 100)
    assert_same_bound(mj.crb(scene, ARRAY, 100, source_covariance="uncorrelated"), without, 1e-9)


@pytest.mark.parametrize(
    "frequencies, powers",
    [([0.1, 0.1, 0.3], 1), ([-0.5, 0.5, 0.3], 1), (THREE, [1, 0, 1]), (np.linspace(-0.45, 0.44, 14), 1)],
)
def test_a_singular_fisher_matrix_gives_infinity(frequencies, powers):
    assert np.isposinf(mj.crb(mj.Scene(frequencies, powers, 0.1), ARRAY, 100)).all()


def test_scenes_and_snapshot_counts_may_be_traced():
    scenes = [mj.Scene(THREE, 1, 0.1, correlated(3, (0, 1), value)) for value in (0, 0.5j, 1)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *scenes)
    bounds = jax.jit(jax.vmap(mj.crb, (0, None, 0)))(stacked, ARRAY, np.array([10, 20, 30]))
    for bound, scene, count in zip(bounds, scenes, (10, 20, 30), strict=True):
        assert_same_bound(bound, plain_bound(scene, ARRAY, count), 1e-9)


def test_gradient_in_scene_and_positions_matches_finite_differences():
    def size(bound, x):
        scene = mj.Scene(x[:2], x[2:4], x[4])
        return bound(scene, ARRAY.with_errors(position_offsets=x[5:]), 100).trace()

    point = np.array([-0.1, 0.2, 1, 2, 0.3, *OFFSETS])
    expected = [(size(plain_bound, point + h) - size(plain_bound, point - h)) / 2e-6 for h in 1e-6 * np.eye(11)]
    np.testing.assert_allclose(jax.jit(jax.grad(lambda x: size(mj.crb, x)))(point), expected, rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_single_precision_holds_at_60_db_and_any_scale(scale):
    bound = mj.crb(mj.Scene(THREE.astype(np.float32), scale, 1e-6 * scale), ARRAY, 100)
    assert bound.dtype == np.float32
    assert_same_bound(bound, plain_bound(mj.Scene(THREE, 1, 1e-6), ARRAY, 100), 1e-3)


def test_one_source_on_512_sensors_has_the_textbook_bound():
    expected = 6 * (1 + 0.1 / 512) * 0.1 / (100 * 512 * (512**2 - 1)) / (2 * np.pi) ** 2
    np.testing.assert_allclose(mj.crb(mj.Scene([0.3], 1, 0.1), mj.ula(512), 100), [[expected]], rtol=1e-9)


def test_mistakes_are_named():
    with pytest.raises(mj.InputError, match=r"source_covariance.*full"):
        mj.crb(mj.Scene(THREE), ARRAY, 100, source_covariance="full")
    with pytest.raises(mj.InputError, match="num_snapshots"):
        mj.crb(mj.Scene(THREE), ARRAY, 0)
