"""The calibration file keeps its values, and a damaged one is refused by name."""

import json

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.io.calibration import load_calibration, save_calibration

VERSION_1 = {
    "format": "mesa-jax calibration",
    "version": 1,
    "indices": [0, 3, 1],
    "spacing": 0.4,
    "gains_db": [0, 20, -20],
    "phases_deg": [0, 90, 180],
    "position_offsets": [0.01, 0, -0.01],
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_version_1_file_is_read(tmp_path, encoding):
    (tmp_path / "a.json").write_text(json.dumps(VERSION_1), encoding)
    array = load_calibration(tmp_path / "a.json").apply(mj.LinearArray([0, 3, 1], 0.4))
    np.testing.assert_allclose(array.gains, [1, 10j, -0.1], atol=1e-14)
    np.testing.assert_array_equal(array.position_offsets, [0.01, 0, -0.01])


def test_saving_keeps_the_values_and_an_existing_file(tmp_path):
    path, gains = tmp_path / "a.json", np.array([1, 0.3 - 2j, 0.7j])
    save_calibration(path, mj.Calibration([0, 1, 3], 0.5, gains))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save_calibration(path, mj.Calibration([0, 1], 0.5, [1, 1]))
    np.testing.assert_allclose(load_calibration(path).gains, gains, atol=1e-14)
    assert load_calibration(path).position_offsets is None
    save_calibration(path, mj.Calibration([0, 1], 0.5, [1, 1]), overwrite=True)
    assert load_calibration(path).indices == (0, 1)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"version": 4}, "Upgrade"),
        ({"version": "1"}, "version"),
        ({"format": "other"}, "format"),
        ({"gains_db": [0, 1]}, "2 values for 3"),
        ({"gains_db": [0, 1, 1e9]}, "within 300"),
        ({"phases_deg": [0, float("nan"), 1]}, "finite"),
        ({"phases_deg": None}, "missing"),
        ({"position_offset": [0, 0, 0]}, "not among its fields"),
        ({"indices": [0, 1, 1]}, "repeated"),
        ({"spacing": "half"}, "spacing"),
    ],
)
def test_a_wrong_field_is_named(tmp_path, change, cause):
    (tmp_path / "a.json").write_text(json.dumps(VERSION_1 | change))
    with pytest.raises(mj.InputError, match=f"a.json as a calibration: .*{cause}"):
        load_calibration(tmp_path / "a.json")


@pytest.mark.parametrize("content", [b"", b'{"format": "mesa', b"\x93NUMPY\xff", b"[]", b'{"a": 1, "a": 2}'])
def test_another_kind_of_file_is_refused(tmp_path, content):
    (tmp_path / "a.json").write_bytes(content)
    with pytest.raises(mj.InputError, match="Cannot use"):
        load_calibration(tmp_path / "a.json")
