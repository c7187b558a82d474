"""The check that a method still gives the answers that a folder holds, by solving a few stored trials again.

Settings cannot show that a helper, a global or a library has changed. The answers do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.arrays.coordinates import wrap_deg
from mesa_jax.studies import storage
from mesa_jax.studies.blocks import Block, Span
from mesa_jax.studies.jobs import Job
from mesa_jax.studies.metrics import NUM_FIRST_KEPT
from mesa_jax.studies.records import Trials, join_trials

# A sample has a trial at each point of the sweep, but at least and at most about so many.
_MIN_TRIALS, _MAX_TRIALS = 32, 256
# Rounding, after an iteration has amplified it, as a share of the circle of frequencies or of azimuths.
_ROUNDING = {np.dtype(np.float64): 1e-7, np.dtype(np.float32): 3e-5}
# Other arithmetic stops elsewhere near the same optimum. This share of an error moves an RMSE by half a percent.
_NEGLIGIBLE_SHARE = 0.1
# These show an alias, which has the same frequency, and a change in the powers alone.
_ANGLE_TOLERANCE_DEG, _POWER_TOLERANCE = 1.0, 0.01
# The share of trials that other arithmetic may take to another optimum. A built-in method's revision vouches for it.
_MAX_SHARE, _MAX_BUILT_IN_SHARE = 0.125, 0.5
# The chance of refusing a random method that has not changed.
_MAX_CHANCE = 1e-4
# What must agree between runs for a method to give the same bits.
_ARITHMETIC = ("versions", "system", "instructions", "platform", "devices")


class Sample(NamedTuple):
    """A job's first stored trials, the blocks that solve them again, and each trial's place in those.

    `is_fair` is false for a trial that was kept only because it is an outlier.
    """

    claim: storage.Claim
    stored: Trials
    blocks: list[Block]
    places: np.ndarray
    is_fair: np.ndarray


def choose_sample(job: Job, size: int) -> Sample | None:
    """Return the job's sample, or None if it kept no trial. With blocks of the run's size, it shares their program."""
    num_points = len(job.limits)
    first = min(span.first_slot(num_points) for span in job.stored)
    starts = range(first, first + min(max(num_points, _MIN_TRIALS), _MAX_TRIALS), size)
    spans = [span for span in job.stored if span.first_slot(num_points) < starts[-1] + size]
    pieces, places, is_fair = [], [], []
    for span, trials, rows in storage.read_counted(job.claim.folder, job.method.key, spans, np.full(num_points, 2**62)):
        slots = trials.trial * num_points + rows
        if (is_solved := slots < starts[-1] + size).any():
            pieces.append(trials.select(is_solved))
            places.extend(slots[is_solved] - first)
            is_fair.extend((trials.trial[is_solved] < NUM_FIRST_KEPT) | (not span.summed))
    if not places:
        return None
    blocks = [Block(job.method, Span(job.num_sources, at, at + size), size) for at in starts[: max(places) // size + 1]]
    return Sample(job.claim, join_trials(pieces), blocks, np.array(places), np.array(is_fair))


def check_sample(
    sample: Sample, solved: list[Trials], solve_again: Callable[[], list[list[Trials]]], machine: dict[str, Any]
) -> None:
    """Refuse the method unless the trials of the sample's blocks, `solved` on this machine, are those stored."""
    from scipy.special import bdtr

    (method, _, size), folder = sample.blocks[0], sample.claim.folder
    fresh = join_trials(solved).select(sample.places)
    runs = [run for run in sample.claim.record["runs"] if method.key in run["block_sizes"]]
    is_exact = (
        not method.entry
        and machine["platform"] == "cpu"  # an accelerator's kernels are chosen by timing them
        and all(run["block_sizes"][method.key] == size for run in runs)
        and all(run.get(name) == machine[name] for run in runs for name in _ARITHMETIC)
    )
    changes = _changes(fresh, sample.stored, is_exact)
    if np.mean(changes > 1) <= (0 if is_exact else _MAX_BUILT_IN_SHARE if method.entry else _MAX_SHARE):
        return
    # A random method is unchanged if its stored answers are no further from these than its next ones are.
    scatter = _changes(fresh, join_trials(*solve_again()).select(sample.places), is_exact)
    nearer, unequal = (np.sum(each & sample.is_fair) for each in (changes < scatter, changes != scatter))
    if scatter.any() and bdtr(nearer, unequal, 0.5) > _MAX_CHANCE:
        return
    difference = f"{np.sum(changes > 1)} of {len(changes)} stored trials now have other answers"
    advice = "If it has not changed, but differs from run to run by design, set its recheck to False."
    raise InputError(f"{storage.describe_clash(folder, method.key, difference)} {advice}")


def _changes(trials: Trials, others: Trials, is_exact: bool) -> np.ndarray:
    """Return each trial's largest difference between two answers, as a multiple of what is tolerated."""
    period = 360 if trials.true_frequencies is None else 1
    tolerance = _ROUNDING[trials.errors.dtype] * period
    if not is_exact:
        variances = np.fmin(trials.crb, trials.errors**2).mean(axis=1, keepdims=True)
        tolerance = np.fmax(tolerance, _NEGLIGIBLE_SHARE * np.sqrt(variances))
    tolerances = {
        "errors": tolerance,
        "angles_deg": _ANGLE_TOLERANCE_DEG,
        "powers": _POWER_TOLERANCE * np.abs(trials.powers).max(axis=1, keepdims=True),
        "count": 0.5,
    }
    changes = []
    for name in tolerances.keys() & trials.arrays().keys() & others.arrays().keys():
        new, old = (getattr(each, name).astype(float).reshape(len(each.errors), -1) for each in (trials, others))
        with np.errstate(invalid="ignore", divide="ignore"):
            change = np.abs(wrap_deg(new - old) if name == "angles_deg" else new - old) / tolerances[name]
        changes.append(np.where(np.isfinite(new) == np.isfinite(old), np.nan_to_num(change), np.inf).max(axis=1))
    return np.max(changes, axis=0)
