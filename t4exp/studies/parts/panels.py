"""The panels that show runs, shared by the studies."""

from dataclasses import replace

import numpy as np

from t4exp.control.estimator import INTERVAL, INTERVAL_Z
from t4exp.control.memory import GAINS
from t4exp.output.outcome import BLACK, BLUE, GREEN, GREY, ORANGE, RED, Band, Line, Mark, Panel
from t4exp.settings import Array, Columns
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.metrics import Trace
from t4exp.studies.parts.labels import Labels
from t4exp.world.response import traits_of


def target_marks(experiment: Experiment, until_h: float | None = None) -> list[Mark]:
    schedule, band_pct = experiment.schedule, experiment.metrics.band_pct
    until_h = until_h or experiment.horizon_h
    times_h = [*(start_h for start_h in schedule.starts_h if start_h < until_h), until_h]
    target, width = schedule.at(times_h), band_pct / 100
    low, high = target * (1 - width), target * (1 + width)
    return [
        Line(times_h, target, "Target", BLACK, "target"),
        Band(times_h, low, high, f"±{band_pct:g}% band", GREEN, 0.18, steps=True),
    ]


def fan_marks(trace: Trace, colour: str = BLUE, label: str = "Median") -> list[Mark]:
    low, median, high = np.percentile(trace.output, [5, 50, 95], axis=0)
    return [Band(trace.times_h, low, high, "", colour), Line(trace.times_h, median, label, colour)]


def delivered_field(experiment: Experiment, times_h: Array, amplitude: Array, member: int) -> Band:
    """The envelope of the bursts, which are far too short to draw."""
    actuator, culture = experiment.actuator, experiment.cultures(np.array([member]))
    on_h = actuator.train.bursts * actuator.train.cycle_s / 3600
    edges_h = np.minimum(np.column_stack([times_h, times_h + on_h]).ravel(), experiment.horizon_h)
    field = actuator.field(amplitude, culture["gain_error"])
    levels = np.column_stack([field, 0 * field]).ravel()
    return Band(edges_h, 0 * levels, levels, "During bursts", BLUE, 0.8, steps=True)


def run_panels(experiment: Experiment, trace: Trace, member: int) -> list[Panel]:
    """For the first member: the paper's panels that the controller has, and the estimator's."""
    times_h, labels = trace.sample_times_h, Labels.of(experiment)
    samples = {name: values[0] for name, values in trace.samples.items()} | {"time_h": times_h}

    def steps(name: str, label: str = "", colour: str = BLUE) -> Line:
        held = np.append(samples[name], samples[name][-1])
        return Line(np.append(times_h, experiment.horizon_h), held, label, colour, "steps")

    tracking = [*target_marks(experiment), Line(trace.times_h, trace.output[0], "True")]
    if not np.allclose(samples["output_raw"][1:], samples["output_measured"][1:]):
        tracking.append(Line(times_h, samples["output_raw"], "Reading", GREY, "dots"))
    tracking.append(Line(times_h, samples["output_measured"], "Measured, as used", RED, "dots"))
    if ceiling := getattr(experiment.controller, "ceiling", None):
        tracking.append(Line([0, experiment.horizon_h], [ceiling] * 2, "Ceiling", RED, "dashed"))
    panels = [Panel("Tracking", labels.output, tracking)]

    if "command" in samples:
        panels.append(Panel("PID command", "Command (a.u.)", [steps("command")]))
    field = delivered_field(experiment, times_h, samples["amplitude"], member)
    if experiment.actuator.is_timed:
        panels.append(Panel("Delivered field", "Field (a.u.)", [field]))
    amplitude: list[Mark] = [steps("amplitude", "Commanded")]
    if "locked" in samples and (locked := samples["locked"] > 0).any():
        amplitude.append(Line(times_h[locked], samples["amplitude"][locked], "Locked", RED, "dots"))
    panels.append(Panel("Amplitude", labels.amplitude, amplitude))

    gains = []
    for name, shade in zip(GAINS, (BLUE, ORANGE, GREEN), strict=True):
        if name in samples and (first := samples[name][0]) > 0:
            line = steps(name, f"{name.capitalize()} / {first:.3g}", shade)
            gains.append(replace(line, y=np.divide(line.y, first)))
    if any(np.ptp(line.y) for line in gains):
        panels.append(Panel("Gains", "Gain over its first value", gains))
    if "cost" in samples and (samples["cost"] > 0).any():
        cost = Line(times_h[1:], samples["cost"][1:], style="linked")
        panels.append(
            Panel("Predicted window cost", f"Cost ({labels.unit}² min)", [cost], log_y=True)
        )
    return panels + (_estimate_panels(experiment, samples, member) if "surprise" in samples else [])


def _estimate_panels(experiment: Experiment, samples: Columns, member: int) -> list[Panel]:
    times_h, interval, labels = samples["time_h"], f"{INTERVAL:.0%} interval", Labels.of(experiment)
    level: list[Mark] = [
        Band(
            times_h, samples["output_estimate_low"], samples["output_estimate_high"], interval, RED
        ),
        Line(times_h, samples["output_estimate"], "Estimate", RED),
        Line(times_h, samples["output_true"], "True", BLUE, "dots"),
    ]
    culture = experiment.cultures(np.array([member]))
    true_bias = culture["sensor_bias"] + experiment.uncertainty.sensor.drift_per_h * times_h
    estimate, reach = samples["bias_estimate"], INTERVAL_Z * samples["bias_estimate_sd"]
    bias: list[Mark] = [
        Band(times_h, estimate - reach, estimate + reach, interval, RED),
        Line(times_h, estimate, "Estimate", RED),
        Line(times_h, true_bias, "True", BLUE, "dashed"),
    ]
    panels = [
        Panel(f"{labels.name} at the samples", labels.output, level),
        Panel("Sensor bias", f"Bias ({labels.unit})", bias),
    ]
    if rate := experiment.plant.delay_parameter:
        nominal_h = traits_of(experiment.model).mean_delay_s / 3600
        true_h = np.full(
            len(times_h), nominal_h * experiment.plant.nominal[rate] / culture[rate][0]
        )
        delay = [
            Line(times_h, samples["delay_estimate_h"], "Estimate", RED),
            Line(times_h, true_h, "True", BLUE, "dashed"),
        ]
        panels.append(Panel("The cells' delay", "Mean delay (h)", delay))
    return panels
