"""Maximum-likelihood direction finding for sensor arrays, batched and differentiable."""

from mesa_jax import tracking
from mesa_jax._checks import InputError
from mesa_jax._kernels.compiling import compiler_options
from mesa_jax._kernels.devices import map_trials
from mesa_jax.analysis.api import Analysis, analyse
from mesa_jax.arrays.geometries import circular, coprime, mra, nested, rectangular, ula
from mesa_jax.arrays.linear import LinearArray
from mesa_jax.arrays.measured import MeasuredArray
from mesa_jax.arrays.sensors import SensorArray
from mesa_jax.baselines.atomic_norm import ram
from mesa_jax.baselines.covariance_fitting import melt, spa, wls
from mesa_jax.baselines.mnomp import mnomp
from mesa_jax.baselines.sparse import sbl, spice
from mesa_jax.baselines.spectral import bartlett, music, mvdr
from mesa_jax.baselines.subspace import esprit, root_music, ss_esprit, ss_music
from mesa_jax.frontend.recording import Recording, load_recording
from mesa_jax.inference.calibration import Calibration
from mesa_jax.inference.calibration_fit import calibrate
from mesa_jax.inference.count import SourceCount, count_sources
from mesa_jax.inference.emitters import Emitters, emitters
from mesa_jax.inference.errors import StandardErrors, standard_errors
from mesa_jax.inference.fit import GoodnessOfFit, goodness_of_fit
from mesa_jax.inference.outliers import outlier_probability
from mesa_jax.inference.separation import separate
from mesa_jax.inference.spectrum import Spectrum, spectrum
from mesa_jax.io.calibration import load_calibration, save_calibration
from mesa_jax.io.responses import load_response
from mesa_jax.model.estimate import Estimate, Model, Status
from mesa_jax.model.prior import Prior
from mesa_jax.simulation.bounds import crb
from mesa_jax.simulation.likelihood import nll
from mesa_jax.simulation.pairing import paired_errors
from mesa_jax.simulation.prediction import PredictedErrors, predict_errors
from mesa_jax.simulation.sampling import robust_covariance, sample_covariance, simulate, simulate_covariance
from mesa_jax.simulation.scene import Scene
from mesa_jax.solver.api import mesa, refine
from mesa_jax.solver.options import MesaOptions
from mesa_jax.studies.methods import Method
from mesa_jax.studies.results import StudyResults, load_results
from mesa_jax.studies.run import run_study
from mesa_jax.studies.study import Study
from mesa_jax.studies.study_file import load_study
from mesa_jax.tracking.tracker import Tracks, track

__version__ = "0.4.0"

__all__ = [
    "Analysis",
    "Calibration",
    "Emitters",
    "Estimate",
    "GoodnessOfFit",
    "InputError",
    "LinearArray",
    "MeasuredArray",
    "MesaOptions",
    "Method",
    "Model",
    "PredictedErrors",
    "Prior",
    "Recording",
    "Scene",
    "SensorArray",
    "SourceCount",
    "Spectrum",
    "StandardErrors",
    "Status",
    "Study",
    "StudyResults",
    "Tracks",
    "analyse",
    "bartlett",
    "calibrate",
    "circular",
    "compiler_options",
    "coprime",
    "count_sources",
    "crb",
    "emitters",
    "esprit",
    "goodness_of_fit",
    "load_calibration",
    "load_recording",
    "load_response",
    "load_results",
    "load_study",
    "map_trials",
    "melt",
    "mesa",
    "mnomp",
    "mra",
    "music",
    "mvdr",
    "nested",
    "nll",
    "outlier_probability",
    "paired_errors",
    "predict_errors",
    "ram",
    "rectangular",
    "refine",
    "robust_covariance",
    "root_music",
    "run_study",
    "sample_covariance",
    "save_calibration",
    "sbl",
    "separate",
    "simulate",
    "simulate_covariance",
    "spa",
    "spectrum",
    "spice",
    "ss_esprit",
    "ss_music",
    "standard_errors",
    "track",
    "tracking",
    "ula",
    "wls",
]
