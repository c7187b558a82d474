"""Sizes past a stated limit are refused at once, by name."""

from pathlib import Path

import numpy as np
import pytest

import mesa_jax as mj

HUGE_ARRAYS = ["ula:100000000", "mra:100000000", "nested:100000000,2", "nested:2,100000000", "coprime:2,100000001"]


@pytest.mark.timeout(20)
@pytest.mark.parametrize("array", HUGE_ARRAYS)
@pytest.mark.parametrize("line", ["estimate a.npy", "simulate --out b.npy --angles 10"])
def test_a_huge_array(command, line, array):
    np.save("a.npy", np.ones((4, 9), complex))
    status, _, err = command(line, "--array", array)
    assert status == 2 and "--array" in err and "4096 sensors" in err


def test_the_largest_array_and_effort_are_allowed():
    assert mj.ula(4096).num_sensors == 4096 and mj.MesaOptions(effort=1000).effort == 1000


def test_a_huge_effort(command):
    np.save("a.npy", np.exp(1j * np.arange(36.0) ** 2).reshape(4, 9))
    status, _, err = command("estimate a.npy --array mra:4 --sources 1 --effort 1000000000")
    assert status == 2 and "--effort" in err and " 1000" in err


@pytest.mark.parametrize("flag", ["--block-size", "--workers", "--trials"])
def test_a_huge_size_for_a_study(command, flag):
    status, _, err = command("paper 2 --quick", flag, 10**10)
    assert status == 2 and flag in err and not Path("results").exists()


@pytest.mark.timeout(20)
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"effort": 1e9}, "effort.* 1000"),
        ({"methods": [{"name": "mesa", "effort": 1e9}]}, "effort.* 1000"),
        ({"methods": ["mesa"] * 201}, "methods.* 200"),
        ({"num_snapshots": None, "sweep": {"num_snapshots": range(1, 10**12)}}, "100000 items"),
        ({"array": "ula:100000000"}, "4096 sensors"),
        ({"title": "long " * 1000}, "title.* 1000"),
    ],
)
def test_a_huge_setting_of_a_study(settings, message):
    with pytest.raises(mj.InputError, match=message):
        mj.Study(**{"array": "mra:4", "angles_deg": [10], "snr_db": 0, "num_snapshots": 10} | settings)
