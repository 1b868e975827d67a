"""The figures of study=advise, and the wells that need a look."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from t4exp.control.estimator import INTERVAL
from t4exp.lab.advice import Advice
from t4exp.output.outcome import BLACK, BLUE, RED, Band, Figure, Line, Panel
from t4exp.studies.parts.labels import Labels
from t4exp.studies.parts.panels import target_marks
from t4exp.studies.parts.plate import Shown

_DRAWN_CULTURES = 6
# A well needs a look if it is this far from its target now, at the next visit, and later.
_FAR_SHARE = 0.2
_KINDS = (
    "no recent reading",
    "readings do not fit",
    "at the actuator's limit",
    "far from the target",
)


class Concern(NamedTuple):
    """Why a well needs a look."""

    kind: str
    reason: str


def concern_of(advice: Advice) -> Concern | None:
    """Return the first that applies, or None for a well that is fine."""
    no_readings, misfit, at_limit, far = _KINDS
    if advice.doubt:
        first_sentence, _, _ = advice.doubt.partition(". ")
        return Concern(no_readings if advice.readings_fit else misfit, first_sentence)
    experiment = advice.experiment
    target = advice.target
    level, _, _ = advice.level
    ahead_h = advice.forecast["time_h"]
    ahead = advice.forecast[experiment.plant.column]
    misses = np.abs(ahead - experiment.schedule.at(ahead_h))
    size = experiment.scales.size_of(np.array(target))
    if (
        min(abs(level - target), np.interp(advice.next_visit_h, ahead_h, misses), misses[-1])
        <= _FAR_SHARE * size
    ):
        return None
    reason = f"it is at {level:.3g}, and the forecast ends at {ahead[-1]:.3g}"
    is_at_limit = np.isclose(advice.amplitude, experiment.actuator.amplitude_range, atol=0).any()
    return Concern(at_limit if is_at_limit else far, reason)


def plate_maps(
    advice: Mapping[str, Advice], concerns: Mapping[str, Concern], labels: Labels
) -> list[Shown]:
    """Return those of the level, the next dose, the wells that need a look, and any own targets."""
    levels = {name: own.level[0] for name, own in advice.items() if own.has_readings}
    doses = {name: own.amplitude for name, own in advice.items()}
    kinds = {name: _KINDS.index(concern.kind) for name, concern in concerns.items()}
    maps = [
        Shown("The level now", levels, labels.output),
        Shown("The next dose", doses, labels.amplitude),
        Shown("Need a look", kinds, kinds=_KINDS),
    ]
    targets = {name: own.target for name, own in advice.items()}
    if len(set(targets.values())) > 1:
        maps.append(Shown("The target", targets, labels.output))
    return maps


def forecast_figure(
    title: str,
    advice: Mapping[str, Advice],
    first: Collection[str],
    labels: Labels,
) -> Figure:
    """Return the past and the forecast of a few cultures, among them those in `first`."""
    if len(advice) == 1:
        (only,) = advice.values()
        level = _level_panel(f"True {labels.name}", only, labels)
        return Figure(title, [level, _amplitude_panel(only, labels)], columns=1)
    drawn = list(dict.fromkeys([*first, *advice]))[:_DRAWN_CULTURES]
    panels = [
        _level_panel(f"Culture {name}", own, labels)
        for name, own in advice.items()
        if name in drawn
    ]
    if len(advice) > _DRAWN_CULTURES:
        title += f": {_DRAWN_CULTURES} of {len(advice):,} cultures"
    return Figure(title, panels, columns=1 if len(advice) < 4 else 2)


def _level_panel(title: str, advice: Advice, labels: Labels) -> Panel:
    experiment = advice.experiment
    log = advice.log
    estimates = advice.estimates
    forecast = advice.forecast
    past_h = estimates["time_h"]
    ahead_h = forecast["time_h"]
    marks = [
        *target_marks(experiment, until_h=ahead_h[-1]),
        Band(past_h, estimates["output_estimate_low"], estimates["output_estimate_high"], "", BLUE),
        Line(past_h, estimates["output_estimate"], "Estimate, each window", BLUE),
        Line(log.times_h[log.reading_at], log.readings, "Reading", BLACK, "dots"),
        Band(ahead_h, forecast["low"], forecast["high"], "", RED),
        Line(ahead_h, forecast[experiment.plant.column], f"Forecast, {INTERVAL:.0%} interval", RED),
    ]
    return Panel(title, labels.output, marks)


def _amplitude_panel(advice: Advice, labels: Labels) -> Panel:
    applied = np.append(advice.log.amplitudes[:-1], advice.amplitude)
    advised_h = np.append(advice.schedule["time_h"], advice.forecast["time_h"][-1])
    advised = np.append(advice.schedule["amplitude"], advice.schedule["amplitude"][-1])
    marks = [
        Line(advice.log.times_h, applied, "Applied", BLUE, "steps"),
        Line(advised_h, advised, "Advised", RED, "steps"),
    ]
    return Panel("Amplitude", labels.amplitude, marks)
