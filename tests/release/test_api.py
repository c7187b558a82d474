"""The names, arguments and fields that the user docs of releases 0.1.0 to 0.3.0 show keep working.

Those docs give each name's docstring for its arguments, so whole signatures are pinned. Additions pass.
"""

import dataclasses
import inspect
import pkgutil
from pathlib import Path

import jax
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax import solver

pytestmark = pytest.mark.usefixtures("unoptimised")
DATA = Path(__file__).parent / "data"
RELEASED = [
    tuple(line.removesuffix(")").split("(", 1))
    for folder in (DATA, DATA / "0.2.0", DATA / "0.3.0")
    for line in (folder / "signatures.txt").read_text().splitlines()
]
SIGNATURES = dict(RELEASED)
ATTRIBUTES = {
    mj.LinearArray: "indices spacing position_offsets gains num_sensors aperture coarray max_sources coupling",
    mj.Scene: "frequencies powers noise_power correlation num_sources sensor_noise angles_deg elevations_deg",
    mj.Calibration: "indices spacing gains position_offsets gains_db phases_deg positions wavelengths coupling",
    mj.Method: "estimator label refine prior effort history jit key name title model coverage",
    mj.SensorArray: "positions wavelengths elevation gains num_sensors max_sources half_space",
    mj.MeasuredArray: "num_sensors max_sources sector_deg frequencies_hz",
    mj.StudyResults: "summary",
    mj.Analysis: "estimate errors fit emitters recording warnings array covariance",
    mj.Emitters: "num_emitters labels",
    mj.Tracks: "ids angles_deg errors_deg powers elevations_deg distances",
}
RECORDS = [mj.Estimate, mj.MesaOptions, mj.Model, mj.Prior, mj.Recording, mj.SourceCount, mj.Study]
ARRAY = mj.ula(4)
STACK = np.stack([np.eye(4, dtype=complex)] * 3)


def parameters(arguments):
    return inspect.signature(eval(f"lambda {arguments}: None")).parameters


def shapes(result, names):
    return [getattr(getattr(result, name), "shape", None) for name in names.split()]


@pytest.mark.parametrize(("name", "arguments"), RELEASED, ids=[name for name, _ in RELEASED])
def test_every_released_call_binds_as_it_did(name, arguments):
    now = inspect.signature(pkgutil.resolve_name(name)).parameters
    now = {key: parameter for key, parameter in now.items() if key != "self"}
    then = parameters(arguments)
    for place, (key, old) in enumerate(then.items()):
        assert now[key].kind in (old.kind, old.POSITIONAL_OR_KEYWORD)
        assert old.kind in (old.KEYWORD_ONLY, old.VAR_KEYWORD) or list(now)[place] == key
        assert old.default is old.empty or now[key].default == old.default, key
    for new in (now[key] for key in now.keys() - then.keys()):
        assert new.default is not new.empty or new.kind in (new.VAR_KEYWORD, new.VAR_POSITIONAL), new


def test_the_names_are_still_exported():
    for module in (mj, solver, mj.tracking):
        prefix = f"{module.__name__}:"
        names = {name.removeprefix(prefix).split(".")[0] for name in SIGNATURES if name.startswith(prefix)}
        assert names and names <= set(module.__all__)


@pytest.mark.parametrize("kind", ATTRIBUTES, ids=lambda kind: kind.__name__)
def test_attributes(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    assert set(ATTRIBUTES[kind].split()) <= {*dir(kind), *fields}


@pytest.mark.parametrize("kind", RECORDS, ids=lambda kind: kind.__name__)
def test_records_keep_their_arguments_as_fields(kind):
    arguments = parameters(SIGNATURES[f"mesa_jax:{kind.__name__}"])
    assert arguments.keys() <= {field.name for field in dataclasses.fields(kind)}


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


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (lambda stack: mj.standard_errors(mj.ss_esprit(stack, ARRAY, 2), stack, ARRAY, 100), (3, 2)),
        (lambda stack: mj.goodness_of_fit(mj.ss_esprit(stack, ARRAY, 2), stack, ARRAY, 100), (3,)),
        (lambda stack: mj.spectrum(stack, ARRAY, angles_deg=np.arange(5.0)), (3, 5)),
    ],
    ids=["StandardErrors", "GoodnessOfFit", "Spectrum"],
)
def test_the_fields_of_a_result(function, shape):
    result = jax.eval_shape(function, STACK)
    names = list(parameters(SIGNATURES[f"mesa_jax:{type(result).__name__}"]))
    assert set(names) <= set(vars(result)) and getattr(result, names[2]).shape == shape
