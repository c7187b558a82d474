"""The names, arguments and fields that the user docs of releases 0.1.0 to 0.3.0 show keep working. Additions pass."""

import dataclasses
import inspect
import pkgutil
from pathlib import Path

import jax
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax import solver

LINES = (Path(__file__).parent / "documented_calls.txt").read_text().splitlines()
CALLS = {line.partition("(")[0]: line.partition("(")[2] for line in LINES if line and not line.startswith("#")}
ATTRIBUTES = {
    mj.Analysis: "estimate errors fit emitters recording warnings array covariance",
    mj.LinearArray: "indices spacing position_offsets gains num_sensors aperture coarray max_sources coupling",
    mj.SensorArray: "positions wavelengths elevation gains num_sensors max_sources half_space",
    mj.MeasuredArray: "num_sensors max_sources sector_deg frequencies_hz",
    mj.Scene: "frequencies powers noise_power correlation num_sources sensor_noise",
    mj.Estimate: "frequencies angles_deg powers noise_power nll status info elevations_deg distances band_powers "
    "band_noise_powers correlation noise_powers gains coupling diffuse_power doubtful model",
    mj.SourceCount: "num_sources scores",
    mj.Emitters: "num_emitters labels",
    mj.Calibration: "indices spacing gains position_offsets gains_db phases_deg positions wavelengths coupling",
    mj.Tracks: "ids angles_deg errors_deg powers elevations_deg distances",
    mj.StudyResults: "summary",
    mj.Recording: "covariance num_snapshots kind channels dead_channels sensors faults num_dropped frequency_hz "
    "frequencies_hz positions_m notes",
    solver.StepInfo: "primal primal_residual",
    solver.Primal: "x z t",
}
ARRAY = mj.ula(4)
STACK = np.stack([np.eye(4, dtype=complex)] * 3)


def shapes(result, names):
    return [getattr(getattr(result, name), "shape", None) for name in names.split()]


@pytest.mark.parametrize("name", [name for name in CALLS if CALLS[name]])
def test_a_documented_call_binds_with_the_documented_defaults(name):
    now = inspect.signature(pkgutil.resolve_name(f"mesa_jax.{name}"))
    shown = inspect.signature(eval(f"lambda {CALLS[name].removesuffix(')')}: None")).parameters.values()
    # Each argument is given its own name as its value, so that the binding shows where it went.
    for given in (shown, [one for one in shown if one.default is one.empty]):
        by_place = [one for one in given if one.kind != one.KEYWORD_ONLY]
        by_name = {one.name: one.name for one in given if one.kind == one.KEYWORD_ONLY}
        bound = now.bind(*[one.name for one in by_place], **by_name).arguments
        assert all(bound[one.name] == one.name for one in by_place if one.kind != one.POSITIONAL_ONLY)
    named = {one.name: None for one in shown if one.kind != one.POSITIONAL_ONLY}
    now.bind(*[None] * (len(shown) - len(named)), **named)
    for one in shown:
        assert one.default in (one.empty, ...) or now.parameters[one.name].default == one.default, one.name


def test_the_names_are_still_exported():
    for module, prefix in ((mj, ""), (solver, "solver."), (mj.tracking, "tracking.")):
        names = {name.removeprefix(prefix).split(".")[0] for name in CALLS if name.startswith(prefix)}
        assert names and names - {"plots", "solver", "tracking"} <= set(module.__all__)


@pytest.mark.parametrize("kind", ATTRIBUTES, ids=lambda kind: kind.__name__)
def test_attributes(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    assert set(ATTRIBUTES[kind].split()) <= {*dir(kind), *fields}


def test_status_codes():
    codes = {"CONVERGED": 0, "MAX_ITERATIONS": 1, "DEGENERATE": 2, "INVALID_INPUT": 3}
    assert {name: mj.Status[name] for name in codes} == codes


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (mj.MesaOptions(), [(3,), (3,), None, None, (3,), (3,), (3,), None]),
        (mj.MesaOptions.paper(history=True), [(3,), (3,), (3,), (3,), None, None, None, (3, 20)]),
    ],
)
def test_the_shapes_of_an_estimate(options, expected):
    estimate = jax.eval_shape(lambda stack: mj.mesa(stack, ARRAY, 2, options=options), STACK)
    assert shapes(estimate, "frequencies angles_deg powers noise_power nll status") == [(3, 2)] * 3 + [(3,)] * 3
    info = "iterations mm_steps primal_residual dual_residual refinement_steps exchanges newton_decrement nll_history"
    assert shapes(estimate.info, info) == expected


def test_the_shapes_of_an_estimate_with_bands_elevation_and_a_model():
    ring, stack = mj.circular(4, 0.4, wavelengths=[1, 2, 3, 4, 5], elevation=True), np.stack([STACK] * 5, axis=1)
    estimate = jax.eval_shape(lambda stack: mj.mesa(stack, ring, 2, num_snapshots=50, model=mj.Model.auto()), stack)
    assert shapes(estimate, "frequencies angles_deg elevations_deg powers doubtful") == [None] + [(3, 2)] * 4
    assert shapes(estimate, "band_powers band_noise_powers diffuse_power") == [(3, 5, 2), (3, 5), (3, 5)]
    assert shapes(estimate, "noise_powers gains") == [(3, 4)] * 2 and isinstance(estimate.model, mj.Model)


def test_the_fields_of_the_other_results():
    estimate = jax.eval_shape(lambda stack: mj.mesa(stack, ARRAY, 2), STACK)
    errors, fit = (
        jax.eval_shape(lambda *trials, function=function: function(*trials, ARRAY, 100), estimate, STACK)
        for function in (mj.standard_errors, mj.goodness_of_fit)
    )
    spectrum = jax.eval_shape(lambda stack: mj.spectrum(stack, ARRAY, angles_deg=np.arange(5.0)), STACK)
    assert shapes(errors, "frequencies angles_deg powers elevations_deg distances") == [(3, 2)] * 3 + [None] * 2
    assert shapes(fit, "statistic degrees_of_freedom p_value unexplained") == [(3,)] * 4
    assert shapes(spectrum, "frequencies angles_deg powers elevations_deg") == [(5,), (5,), (3, 5), None]
