"""What every function of many trials inherits from `screen` and `over_trials`."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import mesa_jax as mj
from mesa_jax.model.normalisation import screen
from mesa_jax.solver import unrolled_admm

pytestmark = pytest.mark.usefixtures("unoptimised")
ARRAY = mj.ula(3)
COVARIANCES = np.broadcast_to(np.eye(3, dtype=complex), (2, 3, 3))
MESH = jax.make_mesh((1,), ("trials",), axis_types=(AxisType.Explicit,))
SPLIT = PartitionSpec("trials")


def after_music(function, *more):
    return lambda covariance: function(mj.ss_music(covariance, ARRAY, 1), covariance, ARRAY, *more)


FUNCTIONS = {
    "mesa": lambda covariance: mj.mesa(covariance, ARRAY, 1),
    "gradient": jax.grad(lambda covariance: mj.mesa(covariance, ARRAY, 1).frequencies.sum()),
    "paper": lambda covariance: mj.mesa(covariance, ARRAY, 1, options=mj.MesaOptions.paper()),
    "unrolled": lambda covariance: unrolled_admm(covariance, ARRAY, 1, np.ones((1, 2))),
    "ss_esprit": lambda covariance: mj.ss_esprit(covariance, ARRAY, 1),
    "wls": lambda covariance: mj.wls(covariance, ARRAY, 1),
    "mnomp": lambda covariance: mj.mnomp(covariance, ARRAY, 1),
    "ram": lambda covariance: mj.ram(covariance, ARRAY, 1, noise_power=0.1, num_snapshots=10),
    "melt": lambda covariance: mj.melt(covariance, ARRAY, 1, noise_power=0.1),
    "count_sources": lambda covariance: mj.count_sources(covariance, ARRAY, 10),
    "spectrum": lambda covariance: mj.spectrum(covariance, ARRAY).powers,
    "refine": after_music(mj.refine),
    "standard_errors": after_music(mj.standard_errors, 10),
    "goodness_of_fit": after_music(mj.goodness_of_fit, 10),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_trials_split_over_a_mesh_stay_split(name):
    """`over_trials` puts them under `shard_map`, so this also shows that every loop is fit for that."""
    traced = jax.jit(FUNCTIONS[name]).trace(jax.device_put(COVARIANCES, NamedSharding(MESH, SPLIT)))
    if name in ("paper", "ram", "count_sources"):
        traced.lower()  # lane code is traced only now; the solver's tests run the default path's
    results = traced.jaxpr.out_avals
    assert {(result.shape[0], result.sharding.spec[0]) for result in results} == {(2, "trials")}


@pytest.mark.parametrize("function", [FUNCTIONS["mesa"], jax.vmap(FUNCTIONS["mesa"]), FUNCTIONS["melt"]])
def test_no_trials_give_an_empty_estimate(function):
    estimate = jax.jit(function)(COVARIANCES[:0])
    assert (estimate.angles_deg.shape, estimate.status.shape) == ((0, 1), (0,))


def test_a_large_matrix_in_bfloat16_is_repaired_with_exact_derivatives():
    @jax.jit
    def repaired(matrix, change):
        def in_own_units(matrix):
            screened = screen(matrix)
            return screened.covariance * screened.scale

        return jax.jvp(in_own_units, (matrix,), (change,))

    rng = np.random.default_rng(0)
    wave, change = np.exp(2j * np.pi * rng.random(86)), rng.normal(size=(86, 86, 2)) @ np.array([1, 1j])
    rounded = np.outer(wave, wave.conj()).view(float).astype(jax.numpy.bfloat16).astype(float).view(complex)
    value, slope = repaired(rounded, change)
    assert np.linalg.eigvalsh(value)[0] > 0 and np.abs(value - rounded).max() < 0.04
    above, below = (repaired(rounded + step * change, change)[0] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slope, (above - below) / 2e-6, atol=1e-7)
