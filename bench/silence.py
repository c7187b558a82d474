"""How often `Model.auto()` is wrong and says nothing, on hard random scenes: `python -m bench.silence`.

A trial is *wrong* if some source is further than five standard errors and a tenth of a beamwidth from every estimate.
It is *silent* if none of its sources is doubtful, its status is CONVERGED, and it passes the test of fit.
"""

import argparse
from typing import NamedTuple

import jax
import numpy as np

import mesa_jax as mj
from bench.draws import sample_covariances
from bench.scenes import print_row


class Kind(NamedTuple):
    """Sources of unit power a beamwidth or more apart, of which `correlated` share a signal at random phases."""

    name: str
    array: mj.LinearArray
    sources: int
    correlated: int
    modulus: float
    snr_db: float
    snapshots: int


KINDS = [
    Kind("Three echoes, `mra(6)`, 10 dB", mj.mra(6), 3, 3, 1.0, 10, 200),
    Kind("Three echoes, `mra(6)`, 20 dB", mj.mra(6), 3, 3, 1.0, 20, 1000),
    Kind("Five, a pair at 0.9, `0,1,4,10,12,17`", mj.LinearArray([0, 1, 4, 10, 12, 17]), 5, 2, 0.9, 10, 300),
    Kind("Four echoes, `nested(4, 4)`", mj.nested(4, 4), 4, 4, 1.0, 10, 200),
    Kind("Five, a pair at 0.9, `0,2,3,7,12,18`", mj.LinearArray([0, 2, 3, 7, 12, 18]), 5, 2, 0.9, 10, 300),
]


def draw(kind: Kind, trials: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Sample covariances, and the frequencies behind them."""
    rng, count, gap = np.random.default_rng(seed), kind.sources, 1 / kind.array.aperture
    frequencies = np.sort(rng.uniform(-0.45, 0.45 - (count - 1) * gap, (trials, count))) + gap * np.arange(count)
    turns = np.exp(2j * np.pi * rng.random((trials, count))) * (rng.random((trials, count)).argsort() < kind.correlated)
    correlation = np.where(np.eye(count), 1, kind.modulus * turns[:, :, None] * turns[:, None].conj())
    steering = np.exp(2j * np.pi * np.array(kind.array.indices)[None, :, None] * frequencies[:, None])
    noise = 10 ** (-kind.snr_db / 10) * np.eye(kind.array.num_sensors)[None]
    exact = steering @ correlation @ steering.conj().swapaxes(1, 2) + noise
    return sample_covariances(rng, exact, kind.snapshots), frequencies


def judged(kind: Kind, covariances: np.ndarray, truth: np.ndarray) -> tuple[mj.Estimate, np.ndarray, np.ndarray]:
    """The estimates, which of them are wrong, and which are silent."""
    array, snapshots = kind.array, float(kind.snapshots)
    found = jax.device_get(mj.mesa(covariances, array, kind.sources, num_snapshots=snapshots, model=mj.Model.auto()))
    gaps = np.abs((truth[:, :, None] - found.frequencies[:, None] + 0.5) % 1 - 0.5)
    errors = np.asarray(mj.standard_errors(found, covariances, array, snapshots).frequencies)
    wrong = (gaps > np.maximum(5 * errors[:, None], 0.1 / array.aperture)).all(2).any(1)
    passed = np.asarray(mj.goodness_of_fit(found, covariances, array, snapshots).p_value) > 1e-3
    return found, wrong, passed & ~found.doubtful.any(1) & (found.status == mj.Status.CONVERGED)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=256)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kinds", type=int, nargs="*", default=range(len(KINDS)), help="by number, from 0")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_row(["Scene", "Wrong", "Wrong and silent", "Right but in doubt", "Steps"], heading=True)
    for kind in (KINDS[number] for number in arguments.kinds):
        found, wrong, silent = judged(kind, *draw(kind, arguments.trials, arguments.seed))
        shares = (f"{np.mean(share):.1%}" for share in (wrong, wrong & silent, ~wrong & ~silent))
        print_row([kind.name, *shares, f"{found.info.refinement_steps.mean():.0f}"])


if __name__ == "__main__":
    main()
