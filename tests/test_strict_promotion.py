"""Every public numerical function, for a caller who has strict dtype promotion on. Most are only traced and lowered."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax import solver

ARRAY, RING, BANDS = mj.mra(3), mj.circular(3, 0.3), mj.circular(3, 0.3, wavelengths=[1, 2], elevation=True)
PRIOR = mj.Prior(sector_deg=(-60, 60), power_spread_db=1.0, min_separation_deg=3.0)
COVARIANCE = np.asarray(mj.Scene([-0.2, 0.1], noise_power=0.1).covariance(ARRAY))


# Single precision meets every double constant. Double meets single ones only where a solver lowers its precision.
MIXED_PRECISION = ("mesa", "paper")


@pytest.fixture
def covariance(dtype):
    with jax.numpy_dtype_promotion("strict"):
        yield COVARIANCE.astype(dtype)


def in_each_precision(names):
    cases = [(name, "complex64") for name in names] + [
        (name, "complex128") for name in names if name in MIXED_PRECISION
    ]
    return pytest.mark.parametrize(("name", "dtype"), cases)


def scene_like(covariance):
    angles = covariance.real[0, :2]
    return mj.Scene.from_angles(angles, 10, powers=np.array([1, 2]), correlation=[[1, 0.5j], [-0.5j, 1]])


def with_errors(covariance):
    return ARRAY.with_errors(gains=covariance[0], position_offsets=covariance.real[1] / 100)


def admm_parts(covariance):
    grid = solver.grid_of(ARRAY)
    surrogate = solver.majorize(covariance, covariance, grid)
    state, info = solver.step(solver.init(covariance, grid), surrogate, grid, 2)
    penalty, stacked = solver.balance_penalty(state, info).penalty, solver.stack_primal(info.primal)
    block = solver.project_psd_rank(solver.update_multiplier(stacked, stacked, stacked, penalty), 2)[3:, 3:]
    z = solver.update_z(info.primal.z, covariance, grid, lambda residual: solver.shrink_residual(residual, penalty))
    return (
        solver.update_noise(z, covariance, grid, surrogate.weight_trace),
        solver.update_toeplitz(block, solver.average_diagonals(block), penalty),
        solver.update_x(covariance, penalty),
        solver.has_converged(state, info, 1e-4, 1e-5),
    )


def inference(covariance):
    estimate = mj.ss_music(covariance, ARRAY, 2)
    return [statistic(estimate, covariance, ARRAY, 100) for statistic in (mj.standard_errors, mj.goodness_of_fit)]


def general(covariance):
    settings = {"prior": PRIOR, "num_snapshots": 100}
    estimate = mj.mesa(covariance, RING, 2, model=mj.Model.auto(), **settings)
    statistics = [statistic(estimate, covariance, RING, 100) for statistic in (mj.standard_errors, mj.goodness_of_fit)]
    return mj.refine(estimate, covariance, RING, **settings), statistics, mj.crb(scene_like(covariance), RING, 100)


def simulation(covariance):
    key, scene, array = jax.random.key(0), scene_like(covariance), with_errors(covariance)
    return (
        mj.sample_covariance(mj.simulate(key, scene, array, 5, num_trials=2)),
        mj.simulate_covariance(key, scene, array, 5),
        scene.covariance(array),
        array.steering(array.to_frequencies(array.to_angles_deg(scene.frequencies))),
        mj.crb(scene, array, 100),
    )


DIFFERENTIABLE = {
    "mesa": lambda r: mj.mesa(r, with_errors(r), 2, prior=PRIOR, num_snapshots=100),
    "unrolled": lambda r: solver.unrolled_admm(r, ARRAY, 2, jnp.ones((2, 2))),
    "parts": admm_parts,
    "inference": inference,
    "simulation": simulation,
}
OTHERS = {
    "paper": lambda r: mj.mesa(r, ARRAY, 2, options=mj.MesaOptions.paper(history=True)),
    "refine": lambda r: mj.refine(mj.ss_esprit(r, ARRAY, 2), r, ARRAY),
    "wls": lambda r: mj.wls(r, ARRAY, 2),
    "mnomp": lambda r: mj.mnomp(r, ARRAY, 2),
    "music": lambda r: mj.music(r, ARRAY, 2),
    "bartlett": lambda r: mj.bartlett(r, RING, 2),
    "mvdr": lambda r: mj.mvdr(r[None], mj.circular(3, 0.3, wavelengths=[1], elevation=True), 1),
    "ram": lambda r: mj.ram(r, ARRAY, 2, noise_power=0.1, num_snapshots=100),
    "melt": lambda r: mj.melt(r, mj.ula(3), 2, noise_power=0.1),
    "count": lambda r: mj.count_sources(r, ARRAY, 100),
    "general": general,
    "general count": lambda r: mj.count_sources(jnp.stack([r, r]), BANDS, 100, model=mj.Model.auto()),
    "spectrum": lambda r: mj.spectrum(r, ARRAY),
    "sky": lambda r: mj.spectrum(jnp.stack([r, r]), BANDS),
}


@in_each_precision(DIFFERENTIABLE)
def test_gradients_of_a_batch_lower(name, covariance):
    def loss(matrix):
        leaves = jax.tree.leaves(DIFFERENTIABLE[name](matrix))
        return sum(leaf.real.sum().astype(matrix.real.dtype) for leaf in leaves)

    lowered = jax.jit(jax.vmap(jax.grad(loss))).lower(np.stack([covariance] * 2))
    assert lowered.out_info.dtype == covariance.dtype


@in_each_precision(OTHERS)
def test_a_batch_is_traced_in_the_precision_of_its_input(name, covariance):
    results = jax.eval_shape(jax.vmap(OTHERS[name]), np.stack([covariance] * 2))
    assert {leaf.dtype for leaf in jax.tree.leaves(results) if leaf.dtype.kind == "f"} == {covariance.real.dtype}


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_second_derivatives_are_traced(covariance):
    hessian = jax.hessian(lambda scale: mj.mesa(covariance * scale.astype(covariance.dtype), ARRAY, 2).powers[0])
    assert jax.eval_shape(hessian, covariance.real[0, 0]).dtype == covariance.real.dtype


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_map_trials_traces_once_and_under_the_callers_rules(covariance):
    seen = []

    def estimator(matrix):
        seen.append(jax.config.jax_numpy_dtype_promotion)
        return mj.sample_covariance(matrix)

    results = mj.map_trials(estimator, np.stack([covariance] * 4), block_size=2)
    np.testing.assert_allclose(results[3], covariance @ covariance / 3, rtol=1e-5)
    assert seen == ["strict"]
