"""Algorithm 1 as published, against the NumPy loop, the true likelihood and exact covariances."""

import jax
import numpy as np
import pytest

import mesa_jax as mj
from bench import reference
from bench.scenes import draw
from mesa_jax import solver
from mesa_jax._kernels.compiling import quick_jit
from mesa_jax._kernels.vectorised import unfolded
from mesa_jax.model.normalisation import estimate_each
from mesa_jax.solver.admm import fit_published, run_exact, update_primal
from mesa_jax.solver.tracked_projection import begin_tracking, run_tracked, tracked_step

ULA = mj.ula(10)
EXPERIMENT_1 = np.array([4, 6, 17]) / 19 - 0.5
TRIALS = 4


def published(covariance, array, num_sources, options):
    loops = run_exact if options.exact_projection else run_tracked
    return estimate_each(
        lambda one: fit_published(one.covariance, array, num_sources, options, loops), covariance, array
    )


def steering(indices, frequencies):
    return np.exp(2j * np.pi * np.outer(indices, frequencies))


def sample(indices, frequencies, snapshots, trials, noise_power=0.1):
    mixing = np.hstack([steering(indices, frequencies), np.sqrt(noise_power) * np.eye(len(indices))])
    draws = np.random.default_rng(0).normal(size=(2, trials, mixing.shape[1], snapshots)) / np.sqrt(2)
    data = mixing @ (draws[0] + 1j * draws[1])
    return data @ data.conj().swapaxes(1, 2) / snapshots


@pytest.fixture(scope="module")
def solve():
    """One compilation for each projection, under the user's own vmap. Trials that a test leaves out are invalid."""
    compiled = quick_jit(jax.vmap(lambda covariance, options: published(covariance, ULA, 3, options), (0, None)))

    def run(covariances, **changes):
        batch = np.full((TRIALS, 10, 10), np.nan, complex)
        batch[: len(covariances)] = covariances
        return jax.tree.map(np.asarray, compiled(batch, mj.MesaOptions.paper(history=True, **changes)))

    return run


def test_steps_follow_the_numpy_loop_iterate_by_iterate():
    grid = (9, 0, 13, 1, 6, 11)
    covariance = sample(grid, [-0.43, -0.28, -0.21, -0.05, 0.1, 0.26, 0.42], 200, 1)[0]
    covariance *= 7 / np.mean(np.diag(covariance).real)
    values, vectors = np.linalg.eigh(covariance)
    data = (vectors * np.sqrt(values)) @ vectors.conj().T

    @quick_jit
    def advance(state):
        state, info = solver.step(state, solver.majorize(data, np.linalg.inv(covariance), grid), grid, 7)
        return solver.balance_penalty(state, info), info, solver.has_converged(state, info, 1e-4, 1e-5)

    state, stops = jax.jit(lambda: solver.init(data, grid))(), []
    for expected in reference.mesa(covariance, grid, 7, max_outer=1, keep_iterates=True).iterates:
        state, info, converged = advance(state)
        stops.append(bool(converged))
        np.testing.assert_allclose(info.primal.t, expected.t, atol=1e-8)
        np.testing.assert_allclose(state.projected, expected.projected, atol=1e-8)
        np.testing.assert_allclose(state.multiplier, expected.multiplier, atol=1e-8)
        assert state.penalty == expected.penalty
    assert stops.index(True) == len(stops) - 1


@pytest.mark.parametrize("max_inner", [1000, 7])
def test_with_exact_projections_the_whole_solve_matches_the_numpy_loop(solve, max_inner):
    covariances = sample(ULA.indices, EXPERIMENT_1, 100, 3) * np.array([1, 1e-12, 1e12])[:, None, None]
    covariances[2] = sample(ULA.indices, EXPERIMENT_1, 100, 1, noise_power=10)[0] * 1e12  # starts from the identity
    estimate = solve(covariances, max_inner=max_inner, exact_projection=True)
    for trial, covariance in enumerate(covariances):
        expected = reference.mesa(covariance, ULA.indices, 3, max_inner=max_inner)
        steps = len(expected.nll_history)
        assert (estimate.info.iterations[trial], estimate.info.mm_steps[trial]) == (expected.iterations, steps)
        np.testing.assert_allclose(estimate.info.nll_history[trial, :steps], expected.nll_history, atol=1e-7)
        assert np.isnan(estimate.info.nll_history[trial, steps:]).all()
        np.testing.assert_allclose(estimate.frequencies[trial], expected.frequencies, atol=1e-7)
        np.testing.assert_allclose(estimate.powers[trial], expected.powers, rtol=1e-6)
        np.testing.assert_allclose(estimate.noise_power[trial], expected.noise_power, rtol=1e-6)
    assert (estimate.status[3:] == mj.Status.INVALID_INPUT).all()


@pytest.mark.parametrize("noise_power", [10, 0.1, 0.001])
def test_the_tracked_projection_ends_where_the_exact_one_does(solve, noise_power):
    covariances = sample(ULA.indices, EXPERIMENT_1, 100, TRIALS, noise_power)
    tracked, exact = solve(covariances), solve(covariances, exact_projection=True)
    bound = np.sqrt(np.diagonal(mj.crb(mj.Scene(EXPERIMENT_1, noise_power=noise_power), ULA, 100)).mean())
    np.testing.assert_allclose(tracked.frequencies, exact.frequencies, atol=0.1 * bound, rtol=0)
    assert tracked.info.iterations.sum() == pytest.approx(exact.info.iterations.sum(), rel=0.2)
    assert not np.array_equal(tracked.frequencies, exact.frequencies)


def test_a_trial_whose_gap_closes_begins_again_and_follows_the_exact_iteration(solve):
    """Two coherent sources at 30 dB are tracked in the first MM steps only."""
    covariances = draw(ULA, [-0.2, -0.15, 0.2], 30, 100, TRIALS, pair=(0, 1, 1j)).covariances
    tracked, exact = solve(covariances, max_inner=150), solve(covariances, max_inner=150, exact_projection=True)
    np.testing.assert_array_equal(tracked.info.iterations, exact.info.iterations)
    np.testing.assert_allclose(tracked.frequencies, exact.frequencies, atol=1e-9, rtol=0)


def test_an_eigenvalue_that_rises_outside_the_tracked_factor_is_found():
    """With a diagonal covariance the iterates split into blocks, and no tracking step leads from one to another."""
    grid, data = (0, 1, 2), np.diag([1.0, 1.2, 3.0]).astype(complex)
    surrogate, state = solver.majorize(data, np.eye(3, dtype=complex), grid), solver.init(data, grid)
    expected = quick_jit(lambda: solver.step(state, surrogate, grid, 1)[0].projected)()
    stacked = solver.stack_primal(update_primal(state.projected, state.penalty, surrogate, grid))
    values, vectors = np.linalg.eigh(stacked)
    wrong = (1.001 * np.sqrt(values[-2]) * vectors[:, -2:-1]).astype(np.complex64)
    lanes = jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], (begin_tracking(state, 1), surrogate))
    start = lanes[0]._replace(factor=wrong[..., None], ceiling=np.zeros(1))
    found, _ = quick_jit(lambda: tracked_step(start, lanes[1], grid, np.ones(1, bool), "cpu"))()
    np.testing.assert_allclose(unfolded(found.projected[..., 0]), expected, atol=1e-12)


@pytest.mark.gpu
def test_experiment_1_converges_below_the_true_likelihood(solve):
    covariances = sample(ULA.indices, EXPERIMENT_1, 100, 36)
    estimates = [solve(batch) for batch in np.split(covariances, 36 // TRIALS)]
    estimate = jax.tree.map(lambda *parts: np.concatenate(parts), *estimates)
    vectors = steering(ULA.indices, EXPERIMENT_1)
    truth = vectors @ vectors.conj().T + 0.1 * np.eye(10)
    true_nll = np.linalg.slogdet(truth)[1] + np.trace(np.linalg.solve(truth, covariances), axis1=1, axis2=2).real
    assert (estimate.nll < true_nll).all()
    assert (estimate.status == mj.Status.CONVERGED).all()


def test_tolerances_and_limits_are_honoured(solve):
    vectors = steering(ULA.indices, EXPERIMENT_1)
    exact = [vectors @ vectors.conj().T + 0.1 * np.eye(10)] * TRIALS
    tight = solve(exact, absolute_tolerance=1e-9, relative_tolerance=0, max_inner=3000)
    np.testing.assert_allclose(tight.powers[0], 1, rtol=1e-5)
    np.testing.assert_allclose(tight.frequencies[0], EXPERIMENT_1, atol=1e-8)
    assert solve(exact, max_inner=1).status[0] == mj.Status.MAX_ITERATIONS
    assert solve(exact, outer_tolerance=1e9).info.mm_steps[0] == 2


def test_singular_covariances(solve):
    vectors = steering(ULA.indices, EXPERIMENT_1)
    snapshot = vectors @ np.array([1, 1j, -1]) + 0.03 * np.random.default_rng(1).normal(size=10)
    estimate = solve([vectors @ vectors.conj().T, np.outer(snapshot, snapshot.conj())])
    np.testing.assert_allclose(estimate.frequencies[:2], [EXPERIMENT_1] * 2, atol=3e-3)
    np.testing.assert_allclose(estimate.powers[:2], 1, rtol=0.2)
    assert np.isfinite(estimate.nll[:2]).all()


@pytest.mark.usefixtures("unoptimised")
def test_120_trials_in_wide_blocks_in_single_precision_on_an_awkward_array():
    """The path that an accelerator takes, on shuffled sensors with a common factor, gains and coarray holes."""
    with pytest.warns(UserWarning, match="factor 2"):
        array = mj.LinearArray([17, 3, 5, 11], gains=2 * np.exp(1j * np.arange(4)))
    covariances = sample([7, 0, 1, 4], [-0.3, 0.2], 200, 120)
    gained = (covariances * np.outer(array.gains, np.conj(array.gains))).astype(np.complex64)
    options = mj.MesaOptions.paper(max_outer=2, max_inner=40, schedule="accelerator")
    estimate = quick_jit(jax.vmap(lambda covariance: published(covariance, array, 2, options)))(gained)
    assert estimate.frequencies.dtype == np.float32
    for trial, covariance in list(enumerate(covariances))[::24]:
        expected = reference.mesa(covariance, [7, 0, 1, 4], 2, max_outer=2, max_inner=40)
        np.testing.assert_allclose(estimate.frequencies[trial], expected.frequencies / 2, atol=1e-5)
        np.testing.assert_allclose(estimate.powers[trial], expected.powers, rtol=1e-2)
        np.testing.assert_allclose(estimate.noise_power[trial], 4 * expected.noise_power, rtol=1e-2)


def test_paper_mode_exports_for_cuda():
    options = mj.MesaOptions.paper(schedule="accelerator")
    frequencies = jax.jit(lambda batch: mj.mesa(batch, mj.mra(6), 7, options=options).frequencies)
    module = jax.export.export(frequencies, platforms=["cuda"])(jax.ShapeDtypeStruct((40, 6, 6), complex)).mlir_module()
    assert "callback" not in module
    assert "geev" not in module
    assert "lapack" not in module
