"""The figures of study=linear."""

import numpy as np

from t4exp.output.outcome import (
    BLACK,
    GREEN,
    RED,
    Figure,
    Histogram,
    Line,
    Mark,
    Panel,
    colour,
)
from t4exp.settings import Array, Columns
from t4exp.studies.parts.labels import Labels

FREQUENCIES = 400
SLOWEST_CYCLE = 30  # times the length of the step response
_FREQUENCY = "Frequency (cycles an hour)"
_MOST_DOTS = 40
_LEAST_SHOWN = 1e-6  # of a response's largest size; less may be the solver's error


def phase_deg(response: Array) -> Array:
    """Return the phase with no jumps, starting between -270 and 90 degrees."""
    phases = np.degrees(np.unwrap(np.angle(response)))
    return phases - 360 if phases[0] > 90 else phases


def plant_figure(
    title: str, labels: Labels, responses: Columns, true_steps: dict[float, Array], bode: Columns
) -> Figure:
    """Return the step, impulse and frequency responses, with the plant's own steps as dots."""
    hours = responses["time_h"]
    is_sparse = len(hours) <= _MOST_DOTS
    steps: list[Mark] = [Line(hours, responses["step"], "Linear model")]
    dots = slice(None, None, 1 + len(hours) // _MOST_DOTS)
    for share, readings in true_steps.items():
        label = f"Plant, step of {share:+.0%}"
        steps.append(Line(hours[dots], readings[dots], label, RED if share > 0 else GREEN, "dots"))
    impulse = Line(hours, responses["impulse"], style="linked" if is_sparse else "solid")

    is_shown = bode["gain"] >= _LEAST_SHOWN * bode["gain"].max()
    frequency = bode["frequency_per_h"][is_shown]
    gain = Line(frequency, bode["gain"][is_shown])
    phase = Line(frequency, bode["phase_deg"][is_shown])
    spans_a_decade = bool(bode["gain"].max() > 10 * bode["gain"].min())
    y_label = f"{labels.output} per amplitude"
    panels = [
        Panel("Step response", y_label, steps),
        Panel("Impulse response, to one window", y_label, [impulse]),
        Panel("Gain", y_label, [gain], _FREQUENCY, log_y=spans_a_decade, log_x=True),
        Panel("Phase", "Degrees", [phase], _FREQUENCY, log_x=True),
    ]
    return Figure(title, panels)


def loop_figure(
    title: str, frequency_per_h: Array, responses: dict[str, Array], members: dict[str, Columns]
) -> Figure:
    """Return each mode's Bode plot, and its margins over the members. Both are by its label."""
    ends = frequency_per_h[[0, -1]]
    gains: list[Mark] = [Line(ends, [1, 1], "", BLACK, "dashed")]
    phases: list[Mark] = [Line(ends, [-180, -180], "", BLACK, "dashed")]
    for index, (label, response) in enumerate(responses.items()):
        is_shown = np.abs(response) >= _LEAST_SHOWN
        shown = frequency_per_h[is_shown]
        gains.append(Line(shown, np.abs(response)[is_shown], label, colour(index)))
        phases.append(Line(shown, phase_deg(response)[is_shown], label, colour(index)))
    panels = [
        Panel("The loop's gain", "Factor", gains, _FREQUENCY, log_y=True, log_x=True),
        Panel("The loop's phase", "Degrees", phases, _FREQUENCY, log_x=True),
    ]
    for key, name in (("gain_margin", "Gain margin"), ("spectral_radius", "Spectral radius")):
        finite = {label: own[key][np.isfinite(own[key])] for label, own in members.items()}
        marks = [
            Histogram(values, label, colour(index))
            for index, (label, values) in enumerate(finite.items())
            if len(values) > 1 and np.ptp(values) > 0
        ]
        if marks:
            panels.append(Panel(f"{name} of the members", "Members", marks, name))
    return Figure(title, panels)
