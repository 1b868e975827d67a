"""The metrics of several channels: each one's under its name, and plain ones that stand for all."""

from typing import Any

import numpy as np

from t4exp.settings import Array, Columns
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.summary import badness, comparable

Parts = list[tuple[Experiment, Columns]]  # each channel's own experiment, and its metrics

_IN_OUTPUTS_UNITS = ("peak", "trough", "final_error", "peak_error_after_step")
_IN_INPUTS_UNITS = ("dose", "mean_amplitude")


def of_all_outputs(experiment: Experiment, parts: Parts) -> Columns:
    """Return the metrics. A plain IAE sums the outputs' over their scales; others are the worst."""
    if len(experiment.plant.outputs) == 1:
        ((_, metrics),) = parts
        return metrics
    weights = experiment.weights
    plain: Columns = {}
    for name in _names_in(parts):
        having = [(own, metrics) for own, metrics in parts if _counts(name, own, metrics)]
        if name.endswith("iae"):
            shares = [weights[own.pair.output] * metrics[name] for own, metrics in having]
            plain[name] = np.sum(shares, axis=0)
        elif having:
            plain[name] = _worst(name, having, weights)
        elif name.endswith(experiment.undefined_metrics):
            plain[name] = parts[0][1][name]
    return plain | _by_name(parts, [own.plant.outputs[0] for own, _ in parts])


def of_all_inputs(parts: Parts) -> Columns:
    """Return the metrics. A plain dose or amplitude sums the inputs' over their strongest."""
    if len(parts) == 1:
        return parts[0][1]
    plain = {}
    for name in _names_in(parts):
        having = [(own, metrics[name]) for own, metrics in parts if name in metrics]
        if name.endswith(_IN_INPUTS_UNITS):
            shares = [np.abs(values / own.actuator.strongest_amplitude) for own, values in having]
            plain[name] = np.sum(shares, axis=0)
        else:
            plain[name] = np.max([values for _, values in having], axis=0)
    return plain | _by_name(parts, [own.plant.inputs[0] for own, _ in parts])


def _names_in(parts: Parts) -> list[str]:
    """Each output's target has its own segments, so those have no plain metrics."""
    names = dict.fromkeys(name for _, metrics in parts for name in metrics)
    return [name for name in names if not name.startswith("segment_")]


def _counts(name: str, own: Experiment, metrics: Columns) -> bool:
    """An output that is only read has no peak to speak of, and a curve has no steps."""
    if name not in metrics:
        return False
    if not own.has_target:
        return not name.endswith(_IN_OUTPUTS_UNITS)
    return not name.endswith(own.undefined_metrics)


def _worst(name: str, parts: Parts, weights: Array) -> Array:
    """A metric in an output's units is judged over that output's scale, and given as it is."""
    bad = np.array([badness(name, comparable(metrics, name)) for _, metrics in parts], float)
    if name.endswith(_IN_OUTPUTS_UNITS):
        bad *= weights[[own.pair.output for own, _ in parts], None]
    values = np.array([metrics[name] for _, metrics in parts])
    return np.take_along_axis(values, bad.argmax(axis=0)[None], axis=0)[0]


def _by_name(parts: Parts, channels: list[str]) -> Columns:
    return {
        f"{channel}.{name}": values
        for channel, (_, metrics) in zip(channels, parts, strict=True)
        for name, values in metrics.items()
        if name != "constraint_broken"
    }


def of_channel_named(metrics: dict[str, Any], channel: str) -> dict[str, Any]:
    """Return the metrics with one channel's own in the place of the plain ones."""
    prefix = f"{channel}."
    own = {key.removeprefix(prefix): metrics[key] for key in metrics if key.startswith(prefix)}
    return metrics | own
