"""`refine` returns the pytree that `mesa` does, so it can be scanned, and chosen by a `cond`."""

import dataclasses

import jax
import numpy as np
import pytest

import mesa_jax as mj

pytestmark = pytest.mark.usefixtures("unoptimised")
ARRAY = mj.mra(6)
TRACKS = np.array([[-20.0 + step, 5.0, 30.0 - 2 * step] for step in range(5)])
FRAMES = np.stack([mj.Scene.from_angles(angles, 10).covariance(ARRAY) for angles in TRACKS])
STARTS = {
    "default": lambda r: mj.mesa(r, ARRAY, 3),
    "history": lambda r: mj.mesa(r, ARRAY, 3, options=mj.MesaOptions(history=True)),
    "paper": lambda r: mj.mesa(r, ARRAY, 3, options=mj.MesaOptions.paper(history=True)),
    "wls, refined": lambda r: mj.refine(mj.wls(r, ARRAY, 3), r, ARRAY),
}


@pytest.mark.parametrize("frames", [FRAMES[0].astype(np.complex64), FRAMES], ids=["one, single", "many, double"])
@pytest.mark.parametrize("name", STARTS)
def test_the_types_are_those_of_the_start(name, frames):
    def both(frames):
        start = STARTS[name](frames)
        refined = mj.refine(start, frames, ARRAY)
        assert jax.tree.map(jax.typeof, refined) == jax.tree.map(jax.typeof, start)
        return jax.lax.cond(start.nll.sum() > 0, lambda: STARTS[name](frames), lambda: mj.refine(start, frames, ARRAY))

    assert jax.eval_shape(both, frames).angles_deg.shape == (*frames.shape[:-2], 3)


def test_a_scan_follows_moving_sources_and_keeps_the_counts():
    def follow(last, frame):
        new = mj.refine(last, frame, ARRAY)
        return new, new.angles_deg

    with jax.numpy_dtype_promotion("strict"):
        first = mj.mesa(FRAMES[0], ARRAY, 3)
        first = dataclasses.replace(first, info=dataclasses.replace(first.info, exchanges=np.int32(7)))
        last, tracks = jax.lax.scan(follow, first, FRAMES[1:])
    np.testing.assert_allclose(tracks, TRACKS[1:], atol=1e-4)
    assert (last.info.iterations, last.info.mm_steps) == (first.info.iterations, first.info.mm_steps)
    assert last.info.exchanges == 7 and last.info.refinement_steps > 0
    assert mj.Status(last.status) is mj.Status(np.asarray(last.status)) is mj.Status.CONVERGED


def test_the_descent_from_another_methods_estimate_is_counted():
    info = jax.eval_shape(lambda frame: mj.refine(mj.ss_music(frame, ARRAY, 3), frame, ARRAY), FRAMES[0]).info
    assert info.refinement_steps.shape == info.exchanges.shape == info.newton_decrement.shape == ()
