"""Where `predict_errors` applies in a study. A run stores each point's prediction, so reading one compiles nothing."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from mesa_jax.arrays.kinds import band_axis
from mesa_jax.studies.records import MethodRecord, PointRecord
from mesa_jax.studies.storage import Claim
from mesa_jax.studies.study import Study
from mesa_jax.studies.sweep import IMPERFECTIONS, SweepPoint

PREDICTED_COLUMNS = ("predicted_outlier_rate", "predicted_rmse", "predicted_rmse_deg")
# A task predicts at most this many points, so that it ends soon after Ctrl-C.
_POINTS_PER_TASK = 256


def unpredicted(claim: Claim) -> Iterator[dict[int, SweepPoint]]:
    """Yield, in tasks and by their indices, the points that lack a prediction which one of the methods would show."""
    study = claim.study
    if study.split:
        return
    definitions = [method.definition() for method in study.all_methods if method.locates]
    wanted = (
        (index, point)
        for index, point in enumerate(study.points)
        if "predicted" not in claim.record["points"][index]
        and any(_has_model(definition, _scene_model(study, point)) for definition in definitions)
    )
    while points := dict(islice(wanted, _POINTS_PER_TASK)):
        yield points


def record_predictions(claim: Claim, predictions: dict[int, dict[str, float]]) -> None:
    """Add the predicted columns at these points to the claim's record, with the model for which they hold."""
    for index, columns in predictions.items():
        model = _scene_model(claim.study, claim.study.points[index])
        claim.record["points"][index]["predicted"] = {"model": model, **columns}


def predicted_columns(point: PointRecord, method: MethodRecord) -> dict[str, float]:
    """Return the point's stored prediction if it applies to this method, and otherwise no columns."""
    predicted = point.get("predicted", {})
    applies = method.get("locates", True) and _has_model(method["definition"], predicted.get("model"))
    return {name: predicted[name] for name in PREDICTED_COLUMNS if applies and name in predicted}


def _scene_model(study: Study, point: SweepPoint) -> list[str] | None:
    """Return the flags of the `Model` that describes the point's data, or None if its errors cannot be predicted."""
    scenes, array = study.scenes, study.array
    is_hidden = any(getattr(point, name) for name in IMPERFECTIONS) or (scenes.distances and not array.distance)
    if scenes.is_random or not scenes.signals.gaussian or is_hidden or (point.correlation and band_axis(array)):
        return None
    return ["correlation"] if point.correlation else []


def _has_model(definition: dict[str, Any], model: list[str] | None) -> bool:
    """Return whether the method has just this model, with no prior, and is given the sample covariance."""
    has_prior = any(value is not None for value in definition.get("prior", {}).values())
    return definition.get("model", []) == model and not (has_prior or definition.get("robust"))
