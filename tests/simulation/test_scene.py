"""Scenes and their snapshots, and the refusals of small records."""

import dataclasses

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


@pytest.mark.parametrize(
    "use",
    [
        mj.Scene.covariance,
        lambda scene, line: mj.simulate(jax.random.key(0), scene, line, 8),
        lambda scene, line: mj.simulate_covariance(jax.random.key(0), scene, line, 8),
        lambda scene, line: mj.crb(scene, line, 8),
    ],
    ids=["covariance", "simulate", "simulate_covariance", "crb"],
)
def test_a_scene_for_another_spacing_is_refused_under_any_transformation(use):
    def at(angles_deg):
        return use(mj.Scene.from_angles(angles_deg, 10), mj.ula(6, spacing=0.4)).real.sum()

    for function in (at, jax.jit(at), jax.vmap(at), jax.grad(at)):
        with pytest.raises(mj.InputError, match=r"spacing=0\.4"):
            function(np.array([30.0]))


def test_a_scene_is_used_at_its_own_angles_or_not_at_all():
    line, scene = mj.ula(3, spacing=0.4), mj.Scene.from_angles([30], 10, spacing=0.4)
    moved, traced = dataclasses.replace(scene, angles_deg=[40]), jax.jit(mj.Scene.covariance)
    np.testing.assert_allclose(np.angle(traced(scene, line)[1, 0]), 0.4 * np.pi)
    assert np.isnan(traced(moved, line)).all()
    with pytest.raises(mj.InputError, match="other angles"):
        moved.covariance(line)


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
