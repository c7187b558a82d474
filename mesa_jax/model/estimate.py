"""What every estimator returns (`Estimate`, `Status`, `Info`), and the `Model` of imperfections that it may allow."""

import enum
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._checks import InputError, checked_flag
from mesa_jax._pytree import is_traced, pytree
from mesa_jax.arrays.coupling import NUM_COUPLED_DISTANCES
from mesa_jax.arrays.manifold import Manifold
from mesa_jax.model.point import Point, groups_of

# A 95% interval reaches this many standard errors to each side.
Z_95 = 1.96

# The fields of a `Model`.
_FLAGS = ("correlation", "unequal_noise", "sensor_errors", "diffuse_noise", "coupling", "unstructured")
# Every pair among five paths of one signal. Each slot adds two unknowns to every step, in use or not.
_MAX_PAIRS = 10


@pytree(*_FLAGS)
@dataclass(frozen=True, kw_only=True)
class Model:
    """The imperfections to allow. Each trial takes on only those that its data support. All fields are static.

    Args:
        correlation: Sources may be correlated, in pairs or in groups, as in multipath. With bands they never are.
        unequal_noise: Each sensor may have a noise power of its own.
        sensor_errors: Each sensor may have an unknown gain and phase, on top of the array's own gains.
        diffuse_noise: Noise may also arrive from all directions, as in a room.
        coupling: Near sensors may couple, by an amount that depends on their distance. With bands they never do.
        unstructured: There may be errors that no other term describes. They move no angle and widen the intervals, and
            another term is taken on only if it explains the data better than they do.

    Examples:
        >>> Model.auto().sensor_errors
        True
    """

    correlation: bool = False
    unequal_noise: bool = False
    sensor_errors: bool = False
    diffuse_noise: bool = False
    coupling: bool = False
    unstructured: bool = False

    def __post_init__(self) -> None:
        for name in _FLAGS:
            object.__setattr__(self, name, checked_flag(name, getattr(self, name)))

    @classmethod
    def auto(cls) -> "Model":
        """Return the model that allows all six: coupling only where distances repeat, as on grids and circles."""
        return cls(**dict.fromkeys(_FLAGS, True))


IDEAL = Model()
_NAMED_MODELS = {"auto": Model.auto(), "ideal": IDEAL}


@pytree(*_FLAGS)
@dataclass(frozen=True, kw_only=True, eq=False)
class FittedModel(Model):
    """An estimate's `Model`, with what is needed beside its public fields to rebuild its covariance exactly.

    These fields are those of `Point`, with the trial axes in front and powers in the input's units.
    """

    pairs: Array | None
    cross: Array | None
    sensors: Array | None
    widths: Array | None
    diffuse_on: Array | None
    coefficients: Array | None = None


def named_model(name: object, argument: str = "`model`", choices: str = "auto or ideal") -> Model:
    """Return the model called "auto" or "ideal". The refusal of any other name gives `argument` and `choices`."""
    if not isinstance(name, str) or name not in _NAMED_MODELS:
        raise InputError(f"{argument} must be {choices}; got {name!r}.")
    return _NAMED_MODELS[name]


def model_flags(model: Model | None) -> Model:
    """Return a model's flags alone, without any fitted values. None gives the ideal model."""
    return IDEAL if model is None else Model(**{name: getattr(model, name) for name in _FLAGS})


def with_model_slots(point: Point, model: Model, manifold: Manifold, num_sources: int) -> Point:
    """Return an ideal point of one trial with slots for the model's imperfections, none of them in use."""
    real, bands, sensors = point.noise.dtype, len(point.noise), len(manifold.cycles)
    if manifold.coherence is not None:
        point = point._replace(diffuse=jnp.zeros_like(point.noise), diffuse_on=jnp.zeros(1, bool))
    # With bands a pair has two unknowns in each.
    # Speech never pays for them, and surplus sources take minutes to pair.
    if model.correlation and bands == 1 and (slots := min(num_sources * (num_sources - 1) // 2, _MAX_PAIRS)):
        point = point._replace(pairs=jnp.full((2, slots, 1), -1, jnp.int32), cross=jnp.zeros((2, slots, bands), real))
    if groups := 2 * model.sensor_errors + model.unequal_noise:
        point = point._replace(sensors=jnp.zeros((groups, sensors, 1), real))
    if manifold.neighbours is not None:
        point = point._replace(coefficients=jnp.zeros((2, NUM_COUPLED_DISTANCES, 1), real))
    return point._replace(widths=jnp.zeros((len(groups_of(point)), 1), real)) if groups_of(point) else point


class Status(enum.IntEnum):
    """How one trial ended. `Estimate.status` holds these codes as integers."""

    CONVERGED = 0
    """The stopping test was met."""
    MAX_ITERATIONS = 1
    """An iteration limit came first. The result is the last iterate."""
    DEGENERATE = 2
    """A source vanished or two merged, which usually says that `num_sources` is too large."""
    INVALID_INPUT = 3
    """The covariance was not finite, all zeros, or far from Hermitian or semidefinite. Results are NaN."""

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Look up one trial's code, a 0-d array, which `enum` does not do on every Python."""
        if getattr(value, "shape", None) != ():
            return None
        return next((status for status in cls if value == status.value), None)


class Fault(enum.IntEnum):
    """What was wrong with a covariance, beyond repair. `Estimate.fault` holds these codes as integers."""

    NONE = 0
    INDEFINITE = 1
    NOT_HERMITIAN = 2
    NO_POWER = 3
    NOT_FINITE = 4


# Why a trial with each fault is invalid.
_CAUSES = {
    Fault.NONE: "the start or a value given with the covariance is not finite, or out of range",
    Fault.INDEFINITE: "the covariance is indefinite, with a negative eigenvalue beyond about 1% of its mean diagonal",
    Fault.NOT_HERMITIAN: "the covariance is not Hermitian, by over about 1% of its mean diagonal",
    Fault.NO_POWER: "the covariance is all zeros, or its mean diagonal is not positive",
    Fault.NOT_FINITE: "the covariance is not finite: it holds NaN or infinity",
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Info:
    """Work done and residuals, for each trial. A field that a method does not have is None.

    Attributes:
        iterations: ADMM iterations in all, or another method's own iterations.
        mm_steps: Majorisation-minimisation steps.
        refinement_steps: Evaluations of the exact likelihood, those of the search included.
        exchanges: Source exchanges tried.
        primal_residual: ADMM's last primal residual, for the normalised covariance.
        dual_residual: ADMM's last dual residual, likewise.
        newton_decrement: The fall in `nll` that one more refinement step predicts.
        nll_history: With `MesaOptions(history=True)`, `nll` after each MM step; NaN after the last.
    """

    iterations: Array | None = None
    mm_steps: Array | None = None
    refinement_steps: Array | None = None
    exchanges: Array | None = None
    primal_residual: Array | None = None
    dual_residual: Array | None = None
    newton_decrement: Array | None = None
    nll_history: Array | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Estimate:
    """Sources in ascending angle. Every field has the covariance's trial axes, and is None where it does not apply.

    Attributes:
        frequencies: `(..., K)`, in cycles per grid step, in [-1/2, 1/2). None for a `SensorArray`.
        angles_deg: `(..., K)`: azimuths. A `LinearArray`'s are from broadside, positive towards increasing index.
        powers: `(..., K)`, in the input's units, summed over bands.
        noise_power: In the input's units, averaged over sensors and summed over bands.
        nll: `ln det R + tr(R^-1 covariance)` at the estimate, summed over bands.
        status: A `Status` code.
        info: Iteration counts and residuals.
        elevations_deg: `(..., K)`, for an array with `elevation=True`.
        band_powers: `(..., bands, K)`, for a vector of wavelengths.
        band_noise_powers: `(..., bands)`, likewise.
        correlation: `(..., K, K)` coefficients as in `Scene`; zero for a pair that was not found to be correlated.
        noise_powers: `(..., M)`: each sensor's.
        gains: `(..., M)`: the array's own gains times the errors that were found.
        diffuse_power: The diffuse noise's power at a sensor; `(..., bands)` with bands.
        doubtful: `(..., K)`, with any model: whether the data fit as well without that source, or with it elsewhere.
        model: The `Model` that was given, which `refine` and the inference functions go on using.
        distances: `(..., K)`, in the positions' unit, for an array with `distance=True`; infinite for a far source.
        coupling: `(..., M, M)`: the array's own coupling times what was found.
        fault: A code for why the covariance is invalid, or 0. Printing the estimate puts it in words.
    """

    frequencies: Array
    angles_deg: Array
    powers: Array
    noise_power: Array
    nll: Array
    status: Array
    info: Info
    elevations_deg: Array | None = None
    band_powers: Array | None = None
    band_noise_powers: Array | None = None
    correlation: Array | None = None
    noise_powers: Array | None = None
    gains: Array | None = None
    diffuse_power: Array | None = None
    doubtful: Array | None = None
    model: FittedModel | None = None
    distances: Array | None = None
    coupling: Array | None = None
    fault: Array | None = None

    def __str__(self) -> str:
        return _estimate_table(self)

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        """Print the table in a notebook."""
        printer.text(str(self))


# The heading and the format of each field that has a value for each source.
_COLUMNS = {
    "angles_deg": ("angle (deg)", "z.3f"),
    "elevations_deg": ("elevation (deg)", "z.3f"),
    "distances": ("distance", ".4g"),
    "frequencies": ("frequency", "z.5f"),
    "powers": ("power", ".4g"),
}
# A batch prints this many trials, so that it stays short.
_MAX_PRINTED_TRIALS = 4


def _estimate_table(estimate: Any) -> str:
    """Return a row of text for each source of the first few trials.

    JAX may fill an `Estimate` with any leaves. One that holds no estimate's numbers is given as its `repr`.
    """
    names = [name for name in _COLUMNS if getattr(estimate, name) is not None]
    parts = [estimate.status, estimate.noise_power, *(getattr(estimate, name) for name in names)]
    if not names or not all(isinstance(part, jax.Array | np.ndarray | np.generic) for part in parts):
        return repr(estimate)
    trials, shape = estimate.status.shape, parts[-1].shape
    if not shape or [part.shape for part in parts] != [trials] * 2 + [(*trials, shape[-1])] * len(names):
        return repr(estimate)
    heading = f"{shape[-1]} source{'s' * (shape[-1] != 1)}"
    heading += f" in each of {' x '.join(map(str, trials))} trial{'s' * (trials != (1,))}" if trials else ""
    if is_traced(estimate):
        return f"{heading}, traced: the values are not known yet."
    if estimate.status.dtype.kind not in "iu" or not np.isin(np.asarray(estimate.status), list(Status)).all():
        return repr(estimate)
    estimate, rows = jax.device_get(estimate), [["trial", "source", *(_COLUMNS[name][0] for name in names), ""]]
    for _, trial in zip(range(_MAX_PRINTED_TRIALS), np.ndindex(trials), strict=False):
        for source in range(shape[-1]):
            cells = [format_cell(getattr(estimate, name)[trial][source], _COLUMNS[name][1]) for name in names]
            is_doubtful = estimate.doubtful is not None and bool(estimate.doubtful[trial][source])
            rows.append([",".join(map(str, trial)), str(source + 1), *cells, "doubtful" * is_doubtful])
    lines = [f"{heading}.", *(align_rows([row[not trials :] for row in rows]) if len(rows) > 1 else [])]
    if not trials:
        noise = format_cell(estimate.noise_power, ".4g")
        return "\n".join(
            [*lines, f"Noise power {noise}. Status {Status(int(estimate.status)).name}.", *_causes(estimate)]
        )
    counts = sorted(Counter(estimate.status.ravel().tolist()).items())
    lines += [f"... and {more:,} more."] if (more := estimate.status.size - _MAX_PRINTED_TRIALS) > 0 else []
    lines.append(f"Status: {', '.join(f'{count:,} {Status(code).name}' for code, count in counts)}.")
    return "\n".join([*lines, *_causes(estimate)])


def _causes(estimate: Any) -> list[str]:
    """Return a line for each reason why trials are invalid."""
    if getattr(estimate.fault, "shape", None) != estimate.status.shape:
        return []
    counts = Counter(estimate.fault[estimate.status == Status.INVALID_INPUT].tolist())
    return [
        f"{f'{counts[fault]:,} invalid' if estimate.status.ndim else 'Invalid'}: {cause}."
        for fault, cause in _CAUSES.items()
        if fault in counts
    ]


def format_cell(value: Any, form: str) -> str:
    """Format a number, with a dash for NaN."""
    if form == ".2g" and 99 < value < math.inf:  # an error in degrees reads better without an exponent
        form = ".0f"
    return "-" if math.isnan(value) else format(float(value), form)


def align_rows(rows: list[list[str]]) -> list[str]:
    """Return a table's lines, with numbers aligned to the right and the last column, of words, to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in rows]
