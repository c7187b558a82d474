"""Scenes and their snapshots, and the refusals of small records."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj

COHERENT = np.array([[1, 1j, 0], [-1j, 1, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: mj.Scene([0.1], powers=[-3.0]), "powers.*dB"),
        (lambda: mj.Scene([0.1, 0.2], powers=[1, 2, 3]), "powers.*2 sources"),
        (lambda: mj.Scene([-20.0, 30.0]), "from_angles"),
        (lambda: mj.Scene([0.1], noise_power=-1), "noise_power"),
        (lambda: mj.Scene([0.1, 0.2], correlation=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda: mj.Scene([0.1, 0.2], correlation=[[1, 0.5j], [0.5j, 1]]), "Hermitian"),
        (lambda: mj.Scene.from_angles([120], 10).covariance(mj.ula(3)), "angles_deg.*90"),
        (lambda: mj.sample_covariance(np.ones(6)), r"snapshots.*\(6,\)"),
        (lambda: mj.Prior(sector_deg=(60, -60)), "sector_deg"),
        (lambda: mj.Prior(power_spread_db=0), "power_spread_db"),
        (lambda: mj.MesaOptions(effort=-1), "effort"),
    ],
)
def test_mistakes_are_refused_with_their_cause(build, cause):
    with pytest.raises(mj.InputError, match=cause):
        build()


def test_simulated_snapshots_have_the_scenes_covariance():
    array, scene = mj.mra(4), mj.Scene([-0.2, 0.1, 0.3], [1, 4, 0.25], 0.5, COHERENT)
    mixing = np.exp(2j * np.pi * np.outer(array.indices, [-0.2, 0.1, 0.3])) * [1, 2, 0.5]
    expected = mixing @ COHERENT @ mixing.conj().T + 0.5 * np.eye(4)
    np.testing.assert_allclose(scene.covariance(array), expected, atol=1e-12)
    snapshots = mj.simulate(jax.random.key(0), scene, array, 50_000)
    np.testing.assert_allclose(mj.sample_covariance(snapshots), expected, atol=5 * np.abs(expected).max() / 50_000**0.5)


def test_precision_follows_the_input():
    scene = mj.Scene(np.float32([0.1]))
    shape = jax.eval_shape(lambda key: mj.simulate(key, scene, mj.mra(4), 8, num_trials=3), jax.random.key(0))
    assert (shape.shape, shape.dtype) == ((3, 4, 8), jnp.complex64)
