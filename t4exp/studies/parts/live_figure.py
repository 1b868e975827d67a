"""The panels of a live run: each output and each input, for all cultures."""

import numpy as np

from t4exp.control.safety.findings import State
from t4exp.live.plate import Plate
from t4exp.output.outcome import BLACK, GREY, RED, Line, LineStyle, Mark, Panel, colour
from t4exp.simulation.trace import Trace, Traces
from t4exp.studies.parts.labels import Labels
from t4exp.studies.parts.panels import inputs_of, outputs_of, target_marks

_MOST_NAMED_CULTURES = 8
_LEFT_OUT = (State.OUTLIER, State.FAILED, State.BLIND)


def live_panels(
    plate: Plate, traces: Traces, doubted_h: list[float], has_truth: bool
) -> list[Panel]:
    """Return them. The doses of the hours in `doubted_h` are marked as not confirmed."""
    experiment = plate.experiment
    panels = []
    for place, own in enumerate(outputs_of(experiment)):
        aims = [outputs_of(group.experiment)[place] for group in plate.groups]
        marks = [mark for aim in aims for mark in target_marks(aim, traces.times_h[-1])]
        marks += _output_marks(plate, traces.of_pair(own.pair), "True" if has_truth else "Estimate")
        panels.append(Panel(own.plant.label, Labels.of(own).output, marks))

    style: LineStyle = "dots" if experiment.actuator.gives_amounts else "steps"
    times_h = traces.sample_times_h
    for own in inputs_of(experiment):
        given = traces.of_pair(own.pair).samples["amplitude"]
        marks = [Line(times_h, values, "", colour(row), style) for row, values in enumerate(given)]
        if doubted_h:
            at = np.searchsorted(times_h, doubted_h, side="right") - 1
            marks.append(Line(times_h[at], given[0, at], "Not confirmed", BLACK, "ringed"))
        title = own.plant.inputs[0] if len(experiment.plant.inputs) > 1 else "Amplitude"
        panels.append(Panel(title, Labels.of(own).amplitude, marks))
    return panels


def _output_marks(plate: Plate, trace: Trace, kind: str) -> list[Mark]:
    times_h = trace.sample_times_h
    raw = trace.samples["output_raw"]
    marks: list[Mark] = []
    if not plate.cultures:
        marks.append(Line(trace.times_h, trace.output[0], kind))
        marks.append(Line(times_h, raw[0], "Reading", GREY, "dots"))
    is_few = len(plate.cultures) <= _MOST_NAMED_CULTURES
    for row, name in enumerate(plate.cultures):
        label = str(name) if is_few else ""
        marks.append(Line(trace.times_h, trace.output[row], label, colour(row)))
        if is_few:
            marks.append(Line(times_h, raw[row], "", colour(row), "dots"))

    is_left_out = np.isin(trace.samples["sensor_state"], _LEFT_OUT) & np.isfinite(raw)
    if is_left_out.any():
        _, at = np.nonzero(is_left_out)
        marks.append(Line(times_h[at], raw[is_left_out], "Not trusted", RED, "ringed"))
    return marks
