"""The panels that show runs, shared by the studies."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from t4exp.control.estimator import INTERVAL, INTERVAL_Z
from t4exp.control.memory import GAINS
from t4exp.output.outcome import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PINK,
    RED,
    Band,
    Bars,
    Line,
    Mark,
    Panel,
)
from t4exp.plants.culture import Cultures
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.result import listed
from t4exp.simulation.summary import defined_mean, mean_interval
from t4exp.simulation.trace import Trace, Traces
from t4exp.simulation.tracking import target_size
from t4exp.studies.parts.labels import Labels
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.constraints import BOUND_NAMES, Constraints
from t4exp.world.schedule import Schedule
from t4exp.world.steady import starting_level

_INTERVAL_LABEL = f"{INTERVAL:.0%} interval"
_BOUND_COLOURS = {1: PINK, -1: ORANGE}
_CLOSE_WINDOWS = 36
_MOST_IN_TWO_COLUMNS = 12
_MOST_POINTS = 4000  # of a curve


def target_marks(experiment: Experiment, until_h: float | None = None) -> list[Mark]:
    """Return the target, its band and any bounds, by default up to the horizon."""
    until_h = until_h or experiment.horizon_h
    if not experiment.has_target:
        return bound_marks(experiment.constraints, until_h)
    schedule = experiment.schedule
    from_h = min(experiment.metrics.from_h, until_h)
    times_h = np.union1d(_thinned(schedule.outline(until_h)), from_h)
    target = schedule.at(times_h)
    start = np.zeros(1) if target.all() else np.array([starting_level(experiment.model)])
    (size,) = target_size(schedule, experiment.metrics, target, start)
    band_pct = experiment.metrics.band_pct
    is_scored = times_h >= experiment.metrics.from_h
    half_width = np.where(is_scored, size * band_pct / 100, np.nan)
    label = f"±{band_pct:g}% band"
    if experiment.metrics.from_h:
        label += f", scored from hour {experiment.metrics.from_h:g}"
    marks: list[Mark] = [
        level_line(schedule, until_h, "Target", BLACK),
        Band(times_h, target - half_width, target + half_width, label, GREEN, 0.18, steps=True),
    ]
    return marks + bound_marks(experiment.constraints, until_h)


def bound_marks(constraints: Constraints, until_h: float) -> list[Mark]:
    """Return the ceiling and the floor, where they are set."""
    return [
        level_line(bound, until_h, BOUND_NAMES[side].capitalize(), _BOUND_COLOURS[side])
        for side, bound in constraints.bounds.items()
    ]


def level_line(schedule: Schedule, until_h: float, label: str, colour: str) -> Line:
    """Return a target or a bound."""
    times_h = _thinned(schedule.outline(until_h))
    return Line(times_h, schedule.at(times_h), label, colour, "target")


def _thinned(times_h: Array) -> Array:
    stride = math.ceil(len(times_h) / _MOST_POINTS)
    return np.append(times_h[:-1:stride], times_h[-1])


def fan_marks(trace: Trace, colour: str = BLUE, label: str = "Median") -> list[Mark]:
    """Return the median true output, and the range of 5 to 95% of the members."""
    low, median, high = np.percentile(trace.output, [5, 50, 95], axis=0)
    return [Band(trace.times_h, low, high, "", colour), Line(trace.times_h, median, label, colour)]


def mean_bars(
    names: Sequence[str], values: Sequence[Array], label: str = "", colour: str = BLUE
) -> Bars:
    """Return a bar for each name: the mean of its values, with a confidence interval."""
    means = [defined_mean(own) for own in values]
    return Bars(names, means, label, colour, [mean_interval(own) for own in values])


def delivered_field(experiment: Experiment, times_h: Array, amplitude: Array, member: int) -> Band:
    """Return the envelope of one member's bursts, which are far too short to draw."""
    train = experiment.actuator.train
    on_h = train.bursts * train.cycle_s / SECONDS_PER_HOUR
    edges_h = np.column_stack([times_h, times_h + on_h]).ravel()
    edges_h = np.minimum(edges_h, experiment.horizon_h)
    gain_error = experiment.cultures(np.array([member]))["gain_error"][0]
    field = experiment.actuator.field(amplitude, gain_error)
    levels = np.column_stack([field, np.zeros_like(field)]).ravel()
    return Band(edges_h, np.zeros_like(levels), levels, "During bursts", BLUE, 0.8, steps=True)


def run_panels(experiment: Experiment, traces: Traces, member: int) -> list[Panel]:
    """Return one run's panels: one for each of several channels, or all that one loop has."""
    if experiment.plant.is_one_loop:
        return _RunPanels(experiment, traces.one_loop, member).all()

    def panels_of(own: Experiment) -> _RunPanels:
        return _RunPanels(own, traces.of_pair(own.pair), member)

    panels = [panels_of(own).tracking(own.plant.label) for own in outputs_of(experiment)]
    return panels + [panels_of(own).amplitude(own.plant.inputs[0]) for own in inputs_of(experiment)]


def outputs_of(experiment: Experiment) -> list[Experiment]:
    """Return each output's own experiment, as the user lists them."""
    return listed(experiment.of_outputs, experiment.plant.listed_outputs)


def inputs_of(experiment: Experiment) -> list[Experiment]:
    """Return each input's own experiment, likewise."""
    return listed(experiment.of_inputs, experiment.plant.listed_inputs)


def columns_for(panels: Sequence[Panel]) -> int:
    """Return how many columns suit a figure with these panels."""
    return 1 if len(panels) <= 3 else 2 if len(panels) <= _MOST_IN_TWO_COLUMNS else 3


class _RunPanels:
    """The trace's first row, which is that of `member`."""

    def __init__(self, experiment: Experiment, trace: Trace, member: int) -> None:
        self._experiment = experiment
        self._trace = trace
        self._member = member
        self._labels = Labels.of(experiment)
        self._times_h = trace.sample_times_h
        self._samples = {name: values[0] for name, values in trace.samples.items()}

    def all(self) -> list[Panel]:
        samples = self._samples
        panels = [self.tracking("Tracking")]
        if len(self._times_h) > 5 * _CLOSE_WINDOWS:
            panels.append(self._close_up())
        if "command" in samples:
            panels.append(Panel("PID command", "Command (a.u.)", [self._held(samples["command"])]))
        if self._experiment.actuator.is_timed:
            panels.append(self._field())
        panels.append(self.amplitude("Amplitude"))
        gains = self._gains()
        if any(np.ptp(line.y) for line in gains):
            panels.append(Panel("Gains", "Gain over its first value", gains))
        if "cost" in samples and (samples["cost"] > 0).any():
            panels.append(self._cost())
        if "surprise" in samples:
            panels += [self._estimate(), self._bias()]
            if self._experiment.plant.delay_parameter:
                panels.append(self._delay(self._experiment.plant.delay_parameter))
        return panels

    @cached_property
    def _culture(self) -> Cultures:
        return self._experiment.cultures(np.array([self._member]))

    def _held(self, values: Array, label: str = "", colour: str = BLUE) -> Line:
        """Each value held until the next sample, and the last until the horizon."""
        times_h = np.append(self._times_h, self._experiment.horizon_h)
        return Line(times_h, np.append(values, values[-1]), label, colour, "steps")

    def tracking(self, title: str) -> Panel:
        raw = self._samples["output_raw"]
        measured = self._samples["output_measured"]
        marks = target_marks(self._experiment)
        marks.append(Line(self._trace.times_h, self._trace.output[0], "True"))
        if not np.allclose(raw[1:], measured[1:], atol=0):
            marks.append(Line(self._times_h, raw, "Reading", GREY, "dots"))
        marks.append(Line(self._times_h, measured, "Measured, as used", RED, "dots"))
        return Panel(title, self._labels.output, marks)

    def _close_up(self) -> Panel:
        """A long run's windows are too narrow to see."""
        is_shown = self._trace.times_h >= self._times_h[-1 - _CLOSE_WINDOWS]
        times_h = self._trace.times_h[is_shown]
        raw = self._samples["output_raw"]
        marks = [
            Line(times_h, self._trace.output[0, is_shown], "True"),
            Line(self._times_h[-_CLOSE_WINDOWS:], raw[-_CLOSE_WINDOWS:], "Reading", GREY, "dots"),
            Line(times_h, self._experiment.schedule.at(times_h), "Target", BLACK, "target"),
        ]
        return Panel(f"The last {_CLOSE_WINDOWS} windows", self._labels.output, marks)

    def _field(self) -> Panel:
        amplitude = self._samples["amplitude"]
        envelope = delivered_field(self._experiment, self._times_h, amplitude, self._member)
        return Panel("Delivered field", "Field (a.u.)", [envelope])

    def amplitude(self, title: str) -> Panel:
        amplitude = self._samples["amplitude"]
        if self._experiment.actuator.gives_amounts:
            boluses = Line(self._times_h, amplitude, "Bolus", BLUE, "dots")
            return Panel(title, self._labels.amplitude.replace("Amplitude", "Amount"), [boluses])
        marks = [self._held(amplitude, "Commanded")]
        if "locked" in self._samples and (self._samples["locked"] > 0).any():
            locked = self._samples["locked"] > 0
            marks.append(Line(self._times_h[locked], amplitude[locked], "Locked", RED, "dots"))
        return Panel(title, self._labels.amplitude, marks)

    def _gains(self) -> list[Line]:
        lines = []
        for name, shade in zip(GAINS, (BLUE, ORANGE, GREEN), strict=True):
            gain = self._samples.get(name)
            if gain is not None and gain[0] > 0:
                label = f"{name.capitalize()} / {gain[0]:.3g}"
                lines.append(self._held(gain / gain[0], label, shade))
        return lines

    def _cost(self) -> Panel:
        cost = Line(self._times_h[1:], self._samples["cost"][1:], style="linked")
        y_label = f"Cost ({self._labels.unit}² min)"
        return Panel("Predicted window cost", y_label, [cost], log_y=True)

    def _estimate(self) -> Panel:
        low = self._samples["output_estimate_low"]
        high = self._samples["output_estimate_high"]
        marks: list[Mark] = [
            Band(self._times_h, low, high, _INTERVAL_LABEL, RED),
            Line(self._times_h, self._samples["output_estimate"], "Estimate", RED),
            Line(self._times_h, self._samples["output_true"], "True", BLUE, "dots"),
        ]
        return Panel(f"{self._labels.name} at the samples", self._labels.output, marks)

    def _bias(self) -> Panel:
        drift = self._experiment.uncertainty.sensor.drift_per_h * self._times_h
        estimate = self._samples["bias_estimate"]
        half_width = INTERVAL_Z * self._samples["bias_estimate_sd"]
        marks: list[Mark] = [
            Band(self._times_h, estimate - half_width, estimate + half_width, _INTERVAL_LABEL, RED),
            Line(self._times_h, estimate, "Estimate", RED),
            Line(self._times_h, self._culture["sensor_bias"][0] + drift, "True", BLUE, "dashed"),
        ]
        return Panel("Sensor bias", f"Bias ({self._labels.unit})", marks)

    def _delay(self, rate_name: str) -> Panel:
        nominal_h = self._experiment.scales.mean_delay_s / SECONDS_PER_HOUR
        nominal_rate = self._experiment.plant.nominal[rate_name]
        true_h = nominal_h * nominal_rate / self._culture[rate_name][0]
        marks = [
            Line(self._times_h, self._samples["delay_estimate_h"], "Estimate", RED),
            Line(self._times_h, np.full(len(self._times_h), true_h), "True", BLUE, "dashed"),
        ]
        return Panel("The cells' delay", "Mean delay (h)", marks)
