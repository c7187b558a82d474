"""Values in memory are read as a file of them is."""

import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj

SNAPSHOTS = np.random.default_rng(0).normal(size=(4, 50, 2)) @ [1, 1j]


@pytest.mark.parametrize("form", [np.asarray, jnp.asarray, np.transpose, list, np.ndarray.tolist])
def test_any_array_gives_its_covariance(form):
    recording = mj.load_recording(form(SNAPSHOTS), mj.ula(4))
    np.testing.assert_allclose(recording.covariance, SNAPSHOTS @ SNAPSHOTS.conj().T / 50)


def test_masked_samples_are_missing():
    with pytest.warns(UserWarning, match="Dropped 1 of 50"):
        mj.load_recording(np.ma.masked_equal(SNAPSHOTS, SNAPSHOTS[1, 7]))


def test_an_array_of_names_is_files(tmp_path):
    np.save(tmp_path / "a.npy", SNAPSHOTS)
    assert mj.load_recording(np.array([str(tmp_path / "a.npy")])).num_snapshots == 50


@pytest.mark.parametrize(("values", "cause"), [([[1j, 2j], [1j]], "differ in length"), (np.ones((4, 9), bool), "bool")])
def test_what_is_not_samples_is_refused(values, cause):
    with pytest.raises(mj.InputError, match=cause):
        mj.load_recording(values)
