"""Similar jobs share their programs, and sharing changes no answer."""

import jax
import numpy as np
import pytest

import mesa_jax as mj
from bench.draws import sample_covariances
from mesa_jax.analysis import cache, search
from mesa_jax.analysis.solution import Job
from mesa_jax.model.estimate import IDEAL

pytestmark = pytest.mark.usefixtures("unoptimised", "command")


def observed(array, scene, snapshots=500):
    return sample_covariances(np.random.default_rng(0), np.asarray(scene.covariance(array)), snapshots)


def analysed(covariance, array, **more):
    return mj.analyse(covariance, array, **{"kind": "covariance", "num_snapshots": 500, "model": "ideal"} | more)


def test_indices_spacing_counts_and_stacks_compile_nothing(monkeypatch):
    def scene(count, spacing=0.5):
        return mj.Scene.from_angles([-30, 10, 45][:count], 10, spacing=spacing)

    assert analysed(observed(mj.mra(4), scene(3)), mj.mra(4)).estimate.angles_deg.shape == (3,)
    monkeypatch.setattr(cache, "compile_and_keep", None)
    other = mj.LinearArray([0, 1, 2, 5], 0.4)
    stack = np.stack([observed(other, scene(count, 0.4)) for count in (2, 1, 3)])
    found = analysed(stack, other, frame_axis=0)
    assert found.to_dict()["source_count"]["num_sources"] == found.emitters.num_emitters.tolist() == [2, 1, 3]
    np.testing.assert_allclose(found.estimate.angles_deg[0], [-30, 10, np.nan], atol=0.5)
    given = analysed(stack[2], other, num_sources=3, effort=2)
    np.testing.assert_allclose(given.estimate.angles_deg, found.estimate.angles_deg[2], atol=1e-6)
    # The count honours the prior.
    with pytest.warns(UserWarning, match="does not explain|Ambiguous"):
        assert np.all(analysed(stack[2], other, sector_deg=(0, 60)).estimate.angles_deg >= -1e-9)


def test_bands_that_only_pad_the_program_change_nothing():
    array = mj.SensorArray([0, 0.04, 0.16, 0.24], wavelengths=343 / np.linspace(500, 4000, 9))
    covariance = observed(array, mj.Scene.from_angles([-20, 35], 5))
    found = search.solve(Job(covariance, 500, array, IDEAL, mj.Prior()))
    direct = mj.refine(found.estimate, covariance, array)
    for ours, plain in [
        (found.estimate, direct),
        (found.errors, mj.standard_errors(direct, covariance, array, 500)),
        (found.fit, mj.goodness_of_fit(direct, covariance, array, 500)),
    ]:
        for name, value in vars(plain).items():
            if isinstance(value, jax.Array):
                np.testing.assert_allclose(getattr(ours, name), value, rtol=1e-5, atol=1e-9, err_msg=name)
