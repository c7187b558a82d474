"""Maximum-likelihood direction finding for sensor arrays, batched and differentiable."""

from mesa_jax import tracking
from mesa_jax.analysis.analyse import analyse
from mesa_jax.analysis.result import Analysis
from mesa_jax.arrays.geometries import circular, coprime, mra, nested, rectangular, ula
from mesa_jax.arrays.linear import LinearArray
from mesa_jax.arrays.measured import MeasuredArray
from mesa_jax.arrays.sensors import SensorArray
from mesa_jax.baselines.esprit import esprit
from mesa_jax.baselines.melt import melt
from mesa_jax.baselines.mnomp import mnomp
from mesa_jax.baselines.ram import ram
from mesa_jax.baselines.root_music import root_music
from mesa_jax.baselines.sbl import sbl
from mesa_jax.baselines.scanning import bartlett, music, mvdr
from mesa_jax.baselines.spa import spa
from mesa_jax.baselines.spice import spice
from mesa_jax.baselines.ss_esprit import ss_esprit
from mesa_jax.baselines.ss_music import ss_music
from mesa_jax.baselines.wls import wls
from mesa_jax.batching.compiling import compiler_options
from mesa_jax.batching.mapping import map_trials
from mesa_jax.estimates.estimate import Estimate, Status
from mesa_jax.estimates.model import Model
from mesa_jax.inference.calibration.calibrate import calibrate
from mesa_jax.inference.calibration.result import Calibration
from mesa_jax.inference.count import SourceCount, count_sources
from mesa_jax.inference.emitters import Emitters, emitters
from mesa_jax.inference.errors import StandardErrors, standard_errors
from mesa_jax.inference.goodness import GoodnessOfFit, goodness_of_fit
from mesa_jax.inference.outliers import outlier_probability
from mesa_jax.inference.separation import separate
from mesa_jax.inference.spectrum import Spectrum, spectrum
from mesa_jax.likelihood.prior import Prior
from mesa_jax.montecarlo.definition.methods import Method
from mesa_jax.montecarlo.definition.study import Study
from mesa_jax.montecarlo.definition.study_file import load_study
from mesa_jax.montecarlo.results.reading import StudyResults, load_results
from mesa_jax.montecarlo.running.run import run_study
from mesa_jax.recordings.calibration_file import load_calibration, save_calibration
from mesa_jax.recordings.load import Recording, load_recording
from mesa_jax.recordings.response_file import load_response
from mesa_jax.simulation.bounds import crb
from mesa_jax.simulation.robust import robust_covariance
from mesa_jax.simulation.scene import Scene
from mesa_jax.simulation.snapshots import sample_covariance, simulate
from mesa_jax.simulation.wishart import simulate_covariance
from mesa_jax.solver.mesa import mesa, refine
from mesa_jax.solver.options import MesaOptions
from mesa_jax.tracking.tracker import Tracks, track

__version__ = "0.3.0"

__all__ = [
    "Analysis",
    "Calibration",
    "Emitters",
    "Estimate",
    "GoodnessOfFit",
    "LinearArray",
    "MeasuredArray",
    "MesaOptions",
    "Method",
    "Model",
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
    "outlier_probability",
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
