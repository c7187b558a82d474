"""The tuned solver. Most tests share one compilation: 16 trials of three sources on the paper's 6-sensor array."""

import dataclasses
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.optimize

import mesa_jax as mj
from bench.scenes import SEVEN_SOURCES, draw, errors, experiment, random_scenes, rmse_over_bound
from mesa_jax._kernels import batching
from mesa_jax._kernels.compiling import quick_jit
from mesa_jax._kernels.lanes import targeting
from mesa_jax.model.likelihood import Parameters, nll
from mesa_jax.solver.tuned_newton import expand
from mesa_jax.solver.tuned_problem import Sources, pose

pytestmark = pytest.mark.usefixtures("unoptimised")
ARRAY, THREE, BATCH = mj.mra(6), (-0.31, 0.04, 0.22), 16


def solve(covariances, **settings):
    covariances = np.reshape(covariances, (-1, 6, 6))
    estimate = mj.mesa(np.resize(covariances, (BATCH, 6, 6)), ARRAY, 3, **settings)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(covariances)], estimate)


def exact(frequencies, powers=1.0, noise_power=0.1, array=ARRAY):
    steering = np.exp(2j * np.pi * np.outer(array.indices, frequencies))
    return (steering * powers) @ steering.conj().T + noise_power * np.eye(array.num_sensors)


def likelihood(frequencies, powers, noise_power, covariance):
    model = exact(frequencies, powers, noise_power)
    return np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, covariance)).real


def scipy_optimum(trials, trial):
    def objective(x):
        return likelihood(x[:3] / 100, np.exp(x[3:6]), np.exp(x[6]), trials.covariances[trial])

    start = np.hstack(
        [100 * trials.frequencies[trial], np.log(trials.powers[trial]), np.log(trials.noise_power[trial])]
    )
    return scipy.optimize.minimize(objective, start).fun


def test_closed_form_derivatives_match_automatic_ones():
    array = ARRAY.with_errors(position_offsets=np.linspace(0, 0.05, 6) ** 2, gains=np.exp((0.1 + 1j) * np.arange(6)))
    covariance = jnp.asarray(experiment(6, 0, 1).covariances[0])
    point = jnp.array([*THREE, 1.0, 0.5, 2.0, 0.7])

    def objective(x):
        spread = jnp.log(x[3:6]) - jnp.log(x[3:6]).mean()
        return nll(Parameters(x[:3], x[3:6], x[6]), covariance, array) + (spread**2).sum() / (2 * 5 * np.log(10) ** 2)

    problem = pose(covariance, array, 3, mj.Prior(power_spread_db=10), 5)
    local = jax.jit(expand)(problem, Sources(point[:3], point[3:6], point[6], problem.num_sources), jnp.ones(()))
    expected = jax.jit(lambda x: (objective(x), jax.grad(objective)(x), jax.hessian(objective)(x)))(point)
    chex.assert_trees_all_close(tuple(local[:3]), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "trials",
    [experiment(4, 0.005, 6), experiment(6, 0, 6), experiment(6, 20, 6), random_scenes(ARRAY, 3, 6)],
    ids=["close", "coherent at 0 dB", "coherent at 20 dB", "random"],
)
@pytest.mark.gpu
def test_reaches_the_optimum_that_scipy_finds_from_the_truth(trials):
    estimate = solve(trials.covariances)
    assert np.all(estimate.status == mj.Status.CONVERGED)
    for trial, covariance in enumerate(trials.covariances):
        found = likelihood(estimate.frequencies[trial], estimate.powers[trial], estimate.noise_power[trial], covariance)
        assert estimate.nll[trial] == pytest.approx(found, abs=1e-9)
        assert found <= scipy_optimum(trials, trial) + 1e-8


@pytest.mark.parametrize(
    ("frequencies", "powers", "noise_power"),
    [
        (THREE, (1, 2, 0.5), 0.1),
        (THREE, (1, 1, 1), 0.0),
        (THREE, (1, 1, 1), 1e-6),
        (THREE, (1000, 1, 1000), 0.1),
        (THREE, (1, 1, 1), 30.0),
        ((-0.5, 0.0, 0.3), (1, 1, 1), 0.1),
        ((-0.2, 0.1, 0.104), (1, 1, 1), 0.1),
    ],
    ids=["plain", "no noise", "60 dB", "30 dB apart", "-15 dB", "at -1/2", "close"],
)
def test_exact_covariances_give_exact_sources(frequencies, powers, noise_power):
    estimate = solve(exact(frequencies, powers, noise_power))
    assert estimate.status == mj.Status.CONVERGED
    np.testing.assert_allclose(estimate.frequencies[0], frequencies, atol=1e-7)
    np.testing.assert_allclose(estimate.powers[0], powers, rtol=1e-4)
    np.testing.assert_allclose(estimate.noise_power, noise_power, rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(np.sin(np.deg2rad(estimate.angles_deg)) / 2, estimate.frequencies, atol=1e-12)


@pytest.mark.parametrize(("num_snapshots", "snr_db", "limit"), [(3, 30, 5e-3), (100, 60, 1e-5), (4, 300, 1e-8)])
def test_few_snapshots_and_little_noise(num_snapshots, snr_db, limit):
    trials = draw(ARRAY, THREE, snr_db, num_snapshots, BATCH)
    assert np.abs(errors(solve(trials.covariances).frequencies, trials.frequencies)).max() < limit


@pytest.mark.parametrize("seed", range(3))
def test_invariances(seed):
    random, covariances = np.random.default_rng(seed), random_scenes(ARRAY, 3, BATCH, seed).covariances
    plain = solve(covariances)
    for scale in (1e-12, 1e12):
        scaled = solve(scale * covariances)
        np.testing.assert_allclose(scaled.frequencies, plain.frequencies, atol=1e-8)
        np.testing.assert_allclose(scaled.powers, scale * plain.powers, rtol=1e-6)
        np.testing.assert_allclose(scaled.nll, plain.nll + 6 * np.log(scale), atol=1e-8)
    shift = random.uniform(-0.5, 0.5)
    turn = np.exp(2j * np.pi * shift * np.subtract.outer(ARRAY.indices, ARRAY.indices))
    assert np.abs(errors((solve(covariances * turn).frequencies - shift) % 1, plain.frequencies % 1)).max() < 1e-8
    assert np.abs(errors(-solve(covariances.conj()).frequencies, plain.frequencies)).max() < 1e-8
    order = random.permutation(BATCH)
    np.testing.assert_array_equal(solve(covariances[order]).frequencies, plain.frequencies[order])


@quick_jit
def solve_shuffled(covariances, gain):
    """Under a nested vmap, on the same sensors in another order, from another origin and with a common gain."""
    order = np.array([3, 0, 5, 1, 4, 2])
    array = mj.LinearArray(np.array(ARRAY.indices)[order] - 1000).with_errors(gains=jnp.full(6, gain, complex))
    nested = jax.vmap(lambda block: mj.mesa(block, array, 3))(covariances[:, order][:, :, order].reshape(2, -1, 6, 6))
    return jax.tree.map(lambda leaf: leaf.reshape(BATCH, *leaf.shape[2:]), nested)


def test_sensor_order_and_origin_do_not_matter_under_nested_vmap():
    covariances = random_scenes(ARRAY, 3, BATCH).covariances
    np.testing.assert_allclose(solve_shuffled(covariances, 1.0).frequencies, solve(covariances).frequencies, atol=1e-8)


@pytest.mark.parametrize("gain", [1e-15, 1e6, 1e15])
def test_the_unit_of_the_gains_changes_only_the_powers(gain):
    covariances = random_scenes(ARRAY, 3, BATCH).covariances
    plain, found = solve(covariances), solve_shuffled(covariances, gain)
    np.testing.assert_allclose(found.frequencies, plain.frequencies, atol=1e-9)
    np.testing.assert_allclose(found.powers * gain**2, plain.powers, rtol=1e-6)
    np.testing.assert_array_equal(found.status, plain.status)


def test_one_measured_snapshot_of_two_targets_within_a_beamwidth(data_folder):
    snapshot = scipy.io.loadmat(data_folder / "recordings/radar_86.mat")["bv_final"].T
    estimate = mj.mesa(mj.sample_covariance(snapshot[:10]), mj.ula(10), 2)
    np.testing.assert_allclose(estimate.angles_deg, [-0.28, 6.26], atol=0.01)


@pytest.mark.gpu
def test_invalid_trials_are_flagged_and_change_no_other():
    good = experiment(6, 10, BATCH).covariances
    mixed = good.copy()
    mixed[0, 1, 2], mixed[1], mixed[2, 0, 3], mixed[3, 4, 4] = np.nan, 0, 5 + 5j, np.inf
    mixed[4] -= 0.5 * np.eye(6)
    estimate = solve(mixed)
    assert np.all(estimate.status[:5] == mj.Status.INVALID_INPUT)
    assert np.isnan([*estimate.frequencies[:5].T, estimate.noise_power[:5], estimate.nll[:5]]).all()
    assert estimate.info.refinement_steps[:5].max() < 30
    chex.assert_trees_all_equal(*jax.tree.map(lambda leaf: leaf[5:], (estimate, solve(good))))
    causes = ["1 invalid.* indefinite", "1 invalid.* not Hermitian", "1 invalid.* zeros", "2 invalid.* not finite"]
    assert all(map(re.match, causes, str(estimate).splitlines()[-4:]))
    assert re.search("Invalid: .* indefinite", str(jax.tree.map(lambda leaf: leaf[4], estimate)))


def test_faults_of_a_percent_are_repaired_and_move_no_source():
    clean = exact(THREE, noise_power=0)  # its mean diagonal is 3
    rounded = sum(unit * part.astype(jnp.bfloat16).astype(float) for unit, part in ((1, clean.real), (1j, clean.imag)))
    estimate = solve([clean - 0.002 * np.eye(6), clean - 0.03 * np.eye(6), clean + 0.03j * np.tri(6), rounded])
    assert (estimate.status == mj.Status.CONVERGED).all() and (estimate.noise_power < 0.05).all()
    np.testing.assert_allclose(estimate.frequencies[:2], [THREE] * 2, atol=1e-8)
    np.testing.assert_allclose(estimate.frequencies[2:], [THREE] * 2, atol=5e-4)
    np.testing.assert_allclose(estimate.powers[:2], 1, rtol=1e-5)


def test_a_strong_source_on_a_grating_lobe_is_moved_wherever_the_scene_lies():
    shifts = np.arange(BATCH)[:, None] / (BATCH + 1)
    trials = draw(ARRAY, np.array([-0.105, -0.043, 0.143]) + shifts, 15, 100, BATCH, powers=[0.52, 0.75, 0.12])
    assert np.abs(errors(solve(trials.covariances).frequencies, (trials.frequencies + 0.5) % 1 - 0.5)).max() < 0.01


def test_a_surplus_source_is_degenerate():
    cases = [exact([-0.2, 0.2], [1, 2], noise_power) for noise_power in (1, 0.1, 1e-3, 0)] + [exact([0.1]), np.eye(6)]
    assert solve(cases).status.tolist() == [mj.Status.DEGENERATE] * 6


def test_only_trials_with_a_high_restart_score_are_searched_and_effort_compiles_nothing():
    easy, close = draw(ARRAY, THREE, 10, 100, BATCH).covariances, experiment(4, 0.009, BATCH).covariances
    assert not solve(easy).info.exchanges.any()
    with jax.no_tracing():
        none, some, more = (solve(close, options=mj.MesaOptions(effort=effort)) for effort in (0, 1, 4.0))
    assert not none.info.exchanges.any()
    assert np.all(more.info.exchanges > some.info.exchanges)
    assert np.all(more.nll <= some.nll)
    assert np.mean(some.nll) < np.mean(none.nll) - 0.01


def test_a_misfit_beyond_chance_lengthens_the_search_and_no_other_does():
    easy, coherent = draw(ARRAY, THREE, 10, 100, BATCH).covariances, experiment(6, 10, BATCH).covariances
    assert not solve(easy, num_snapshots=100).info.exchanges.any()
    by_chance, beyond = (solve(coherent, num_snapshots=count).info.exchanges for count in (2, 100))
    np.testing.assert_array_equal(by_chance, solve(coherent).info.exchanges)
    assert np.all(beyond > by_chance)


def test_admm_stops_after_one_step_only_on_a_clear_scene_that_a_search_follows():
    clear = draw(ARRAY, THREE, 10, 100, BATCH).covariances
    assert solve(clear).info.iterations.tolist() == [1] * BATCH
    assert solve(clear, options=mj.MesaOptions(effort=0)).info.iterations.tolist() == [7] * BATCH
    for trials in (draw(ARRAY, THREE, 20, 1, BATCH), experiment(6, 20, BATCH), draw(ARRAY, THREE, -10, 100, BATCH)):
        assert solve(trials.covariances).info.iterations.tolist() == [7] * BATCH


@pytest.mark.parametrize("hard", [1, 9], ids=["too few to hold their block up", "most of the block"])
def test_a_trial_gets_its_own_effort_and_precision_whatever_else_is_in_its_block(hard):
    clear = draw(ARRAY, THREE, 10, 100, BATCH).covariances
    others = draw(ARRAY, THREE, np.resize([60, -10, 20], BATCH), 1, BATCH).covariances
    together = solve(np.concatenate([others[:hard], clear[hard:]]))
    apart = jax.tree.map(lambda a, b: np.concatenate([a[:hard], b[hard:]]), solve(others), solve(clear))
    chex.assert_trees_all_equal(together, apart)


@pytest.mark.parametrize(
    "trials",
    [
        draw(ARRAY, THREE, 10, 100, BATCH),
        draw(ARRAY, THREE, 70, 100, BATCH),
        draw(ARRAY, THREE, 80, 100, BATCH, powers=[1, 1e-6, 1]),
        draw(ARRAY, [-0.2, 0.1, 0.101], 60, 100, BATCH),
    ],
    ids=["plain", "70 dB", "60 dB apart", "a seventieth of a beamwidth apart"],
)
def test_the_answer_is_the_optimum_in_double_precision(trials):
    estimate = solve(trials.covariances)
    truth = dataclasses.replace(
        estimate, frequencies=trials.frequencies, powers=trials.powers, noise_power=trials.noise_power
    )
    optimum = mj.refine(truth, trials.covariances, ARRAY)  # in the input's precision throughout
    assert np.all(estimate.status == mj.Status.CONVERGED)
    np.testing.assert_allclose(estimate.frequencies, optimum.frequencies, atol=1e-9, rtol=0)
    np.testing.assert_allclose(estimate.nll, optimum.nll, atol=1e-6, rtol=0)


def test_a_move_that_cannot_win_takes_few_steps():
    covariances = experiment(6, 0, BATCH).covariances
    plain, searched = (solve(covariances, options=mj.MesaOptions(effort=effort)).info for effort in (0, 1))
    assert (searched.refinement_steps - plain.refinement_steps).sum() < 4 * searched.exchanges.sum()


@pytest.mark.cpu
def test_the_accelerators_schedule_and_kernels_give_the_cpus_answers(monkeypatch):
    covariances = random_scenes(ARRAY, 3, 10 * BATCH).covariances
    narrow = jax.tree.map(lambda *parts: np.concatenate(parts), *map(solve, np.split(covariances, 10)))
    monkeypatch.setattr(batching, "targeting", lambda cpu: targeting(cpu=False))
    wide = mj.mesa(covariances, ARRAY, 3, options=mj.MesaOptions(schedule="accelerator"))
    assert not np.array_equal(wide.frequencies, narrow.frequencies)
    np.testing.assert_allclose(wide.frequencies, narrow.frequencies, atol=1e-9, rtol=0)
    np.testing.assert_array_equal(wide.status, narrow.status)
    with pytest.raises(mj.InputError, match=r"schedule.*'gpu'"):
        mj.MesaOptions(schedule="gpu")


def test_refine_finishes_a_rough_estimate():
    covariances = draw(ARRAY, THREE, 10, 100, BATCH).covariances
    best = solve(covariances)
    rough = dataclasses.replace(best, frequencies=best.frequencies + 0.01, powers=0 * best.powers)
    rough.frequencies[0, 0] = np.nan
    refined = mj.refine(rough, covariances, ARRAY)
    assert refined.status.tolist() == [mj.Status.INVALID_INPUT] + [mj.Status.CONVERGED] * (BATCH - 1)
    np.testing.assert_allclose(refined.frequencies[1:], best.frequencies[1:], atol=1e-9)


@pytest.mark.gpu
def test_single_precision_finds_seven_sources_with_six_sensors():
    trials = draw(ARRAY, SEVEN_SOURCES, 20, 200, 100)
    with jax.enable_x64(False):
        options = mj.MesaOptions(history=True)
        estimate = jax.device_get(mj.mesa(trials.covariances.astype(np.complex64), ARRAY, 7, options=options))
    assert estimate.frequencies.dtype == np.float32
    assert np.all(estimate.status == mj.Status.CONVERGED)
    assert rmse_over_bound(estimate.frequencies, trials) < 1.15
    assert estimate.info.nll_history.shape == (100, 3)
    assert np.all(estimate.info.nll_history[:, -1] < estimate.info.nll_history[:, 0])


def test_single_precision_stays_single_beside_double():
    array = ARRAY.with_errors(position_offsets=np.zeros(6), gains=np.ones(6))
    prior = mj.Prior(sector_deg=(-60, 60), power_spread_db=1, min_separation_deg=3)
    shapes = jax.eval_shape(lambda c: mj.mesa(c, array, 3, prior=prior, num_snapshots=9), np.eye(6, dtype=np.complex64))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(shapes)} == {"float32", "int32"}


@pytest.mark.parametrize(
    ("covariance", "array", "count", "cause"),
    [
        (np.eye(6), ARRAY, 0, r"num_sources.*\b1\b"),
        (np.eye(6), ARRAY, 2.5, r"num_sources.*2\.5"),
        (np.eye(6), ARRAY, 14, r"num_sources.*\b13\b"),
        (np.eye(7), mj.coprime(3, 5), 11, r"num_sources.*\b10\b"),
        (np.eye(5), ARRAY, 2, r"\b5\b.*\b6\b|\b6\b.*\b5\b"),
        (np.ones((6, 200)), ARRAY, 2, "sample_covariance"),
        (np.eye(3), mj.LinearArray([0, 1, 512]), 1, r"aperture.*\b512\b"),
        (np.eye(3), [0, 1, 3], 1, "LinearArray"),
    ],
)
def test_impossible_requests_are_refused_with_the_cause(covariance, array, count, cause):
    with pytest.raises(mj.InputError, match=cause):
        mj.mesa(covariance, array, count)
