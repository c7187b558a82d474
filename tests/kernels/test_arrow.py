"""The solver for block-arrow systems, against the whole system."""

import jax
import numpy as np

from mesa_jax._kernels import arrow


def test_blocks_that_share_unknowns_are_solved_as_the_whole_system():
    rng = np.random.default_rng(0)
    roots, right = rng.normal(size=(3, 5, 8)), rng.normal(size=(5, 1, 3))
    blocks, places = roots @ roots.swapaxes(1, 2), [[0, 1, *range(2 + 3 * band, 5 + 3 * band)] for band in range(3)]
    whole, column = np.zeros((11, 11)), np.zeros(11)
    for band, place in enumerate(places):
        whole[np.ix_(place, place)] += blocks[band]
        column[place] += right[:, 0, band]
    system = jax.jit(lambda rows: arrow.factor(arrow.gram(rows, 2)))(np.moveaxis(roots, 0, 2))
    np.testing.assert_allclose(jax.jit(arrow.solve)(system, right)[:, 0].T, np.linalg.solve(whole, column)[places])
    np.testing.assert_allclose(jax.jit(arrow.own_diagonal)(system).T.ravel(), np.diag(np.linalg.inv(whole))[2:])
    back = jax.jit(arrow.multiply)(arrow.split(np.moveaxis(blocks, 0, 2), 2), np.linalg.solve(whole, column)[places].T)
    np.testing.assert_allclose(np.r_[back[:2].sum(1), back[2:].T.ravel()], column)
