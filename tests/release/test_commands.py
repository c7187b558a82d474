"""Scripts written against the commands of releases 0.1.0 to 0.3.0 keep working. Additions pass."""

import json
from pathlib import Path

import numpy as np
import pytest
import typer

from mesa_jax.cli.app import _application

pytestmark = pytest.mark.usefixtures("unoptimised")
RUNNING = "--trials --methods --scheduler --block-size --workers"
READING = (
    "--array --positions --spacing --channels --variable --kind --sensor-axis --frame-axis --columns --column-order "
    "--phase-sign --band --frequency --speed --sample-rate --offset --bandwidth --start --duration --format "
    "--num-channels"
)
ANSWERING = "--json --overwrite --elevation --bearings --remove-dc --distance --robust"
# For each command: the flags that it required, the others that take a value, and those that take none.
FLAGS = {
    "estimate": (
        "",
        f"{READING} --sources --model --plot --plot-frame --snapshots --calibration --sector --power-spread "
        "--min-separation --effort --max-sources --precision --response --separate --dynamic-range",
        ANSWERING,
    ),
    "track": ("", f"{READING} --response --frame --max-sources --out --plot --model --calibration --sector", ANSWERING),
    "simulate": (
        "--angles --out",
        "--array --positions --spacing --elevations --snr --snapshots --powers --frames --frequency --speed --seed",
        "--overwrite",
    ),
    "calibrate": (
        "--angles --out",
        f"{READING} --elevations",
        "--overwrite --remove-dc --robust --coupling --tabulate",
    ),
    "study": ("--out", RUNNING, ""),
    "paper": ("", f"--out {RUNNING}", "--quick"),
}
# The type and shape of each JSON key, for three sources on six sensors. A stack's frames come before these shapes.
OF_EACH_FRAME = {
    (float, (3,)): "frequencies angles_deg powers standard_errors.frequencies standard_errors.angles_deg "
    "standard_errors.powers bearings_deg",
    (bool, (3,)): "doubtful on_sector_edge unresolved",
    (int, (3,)): "emitters",
    (float, (6, 6)): "coupling.real coupling.imag",
    (float, (6,)): "noise_powers gains.real gains.imag",
    (float, (3, 3)): "correlation.real correlation.imag",
    (float, ()): "noise_power nll goodness_of_fit.statistic goodness_of_fit.p_value info.newton_decrement "
    "diffuse_power goodness_of_fit.unexplained",
    (int, ()): "status goodness_of_fit.degrees_of_freedom info.exchanges info.iterations info.mm_steps "
    "info.refinement_steps num_emitters",
    (str, ()): "status_name",
}
OF_THE_FILE = {
    (int, ()): "num_sources num_snapshots num_dropped",
    (int, (6,)): "channels indices",
    (float, ()): "spacing",
    (str, ()): "kind convention model half_space",
}
OF_A_COUNT = {(int, ()): "source_count.num_sources source_count.max_sources", (float, (14,)): "source_count.scores"}


def assert_keys(result, table, frames=()):
    for (kind, shape), keys in table.items():
        for key in keys.split():
            outer, _, inner = key.partition(".")
            value = np.array(result[outer][inner] if inner else result[outer], object)
            assert (value.shape, type(value.flat[0])) == ((*frames, *shape), kind), key


@pytest.mark.parametrize("name", FLAGS)
def test_flags(name):
    required, valued, bare = (set(names.split()) for names in FLAGS[name])
    parameters = typer.main.get_command(_application([])).commands[name].params
    options = {flag: parameter for parameter in parameters for flag in parameter.opts if flag.startswith("--")}
    assert not any(options[flag].is_flag for flag in required | valued) and all(options[flag].is_flag for flag in bare)
    assert {flag for flag, option in options.items() if option.required} <= required


@pytest.mark.parametrize("frames", [(), (3,)])
def test_json(command, frames):
    command("simulate --array mra:6 --angles=-20,5,30 --out a.npy", *(f"--frames={count}" for count in frames))
    result = command("estimate a.npy --array mra:6 --json --bearings", *["--sources=3"] * len(frames)).json
    assert_keys(result, OF_EACH_FRAME, frames)
    assert_keys(result, OF_THE_FILE | {(str, (len(result["notes"]),)): "notes"})
    assert (result["dead_channels"], result["frequency_hz"]) == ([], None)
    assert [result[key] for key in ("elevations_deg", "band_powers", "band_noise_powers", "frequencies_hz")] == [
        None
    ] * 4
    assert isinstance(result["findings"], list) and result["distances"] is None and result["ideal"] is None
    if frames:
        assert result["source_count"] is None
    else:
        assert_keys(result, OF_A_COUNT)


def test_the_lines_and_columns_of_tracks(command):
    command("simulate --array mra:6 --angles=-20,30 --frames 4 --out a.npy")
    last = json.loads(command("track a.npy --array mra:6 --json --bearings --out a.csv").out.splitlines()[-1])
    assert_keys(last, {(int, (2,)): "ids", (float, (2,)): "angles_deg errors_deg powers bearings_deg"})
    assert last["time_s"] == 3
    assert Path("a.csv").read_text().startswith("time_s,id,angle_deg,error_deg,power,bearing_deg")
