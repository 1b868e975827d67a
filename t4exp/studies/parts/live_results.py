"""The outcome of a live run: the files and metrics of a plain one, and a log to fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from t4exp.analysis.breaches import breach_caution
from t4exp.config.overrides import last_part_of
from t4exp.control.safety.findings import State
from t4exp.live.history import History
from t4exp.live.plate import Plate
from t4exp.output.outcome import (
    Block,
    Detail,
    Figure,
    Outcome,
    Table,
)
from t4exp.settings import Array, Columns, Indices, Pair
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import Bench
from t4exp.simulation.metrics import measure
from t4exp.simulation.population import join
from t4exp.simulation.result import file_columns, samples_of
from t4exp.simulation.trace import Traces
from t4exp.studies.parts.labels import Labels
from t4exp.studies.parts.live_figure import live_panels
from t4exp.studies.parts.panels import columns_for
from t4exp.studies.parts.supervision import supervision_caution
from t4exp.units import SECONDS_PER_HOUR
from t4exp.wording import counted, first_few_and_count
from t4exp.world.constraints import BOUND_NAMES
from t4exp.world.dose import Delivery

_MOST_NAMED = 12
_MOST_SHOWN_CULTURES = 24  # in the terminal
_SHOWN = ("iae", "true_iae", "raw_iae", "dose", "time_flagged_h")


def live_outcome(
    title: str, plate: Plate, history: History, simulated: Experiment | None
) -> Outcome:
    """Return it. Only cultures that are `simulated` have a true output."""
    has_truth = simulated is not None
    traces = _traces(plate, history, simulated)
    experiments = {int(row): own for own, rows in plate.groups for row in rows}
    of_cultures = [samples_of(experiments[row], traces, row) for row in sorted(experiments)]
    outcome = Outcome(title, files={"samples.csv": _stacked(plate, of_cultures)})
    outcome.files["log.csv"] = _log(plate, history)
    if simulated and not plate.cultures:
        truth = file_columns(simulated.plant, {"output_true": traces.output}, 0)
        outcome.files["trajectory.csv"] = {"time_h": traces.times_h} | truth

    metrics = _metrics(plate, history, traces)
    cautions = (
        *_device_cautions(plate, history),
        *_loop_cautions(plate, history, traces, metrics, has_truth),
    )
    outcome.caution = " ".join(filter(None, cautions))
    if not simulated:
        metrics = {key: own for key, own in metrics.items() if "true_" not in last_part_of(key)}
    counts = {
        "samples_missed": len(history.missed_h),
        "device_faults": len(history.faults),
        "doses_in_doubt": len(history.in_doubt_h),
    }
    for row, prefix in enumerate([f"{name}." for name in plate.cultures] or [""]):
        outcome.metrics |= {prefix + key: values[row].item() for key, values in metrics.items()}
    outcome.metrics |= counts
    shown = {key: metrics[key] for key in _SHOWN if key in metrics}
    outcome.headlines = {key: float(values.mean()) for key, values in shown.items()} | counts
    outcome.blocks = list(_blocks(plate, history, shown, has_truth))

    panels = live_panels(plate, traces, history.in_doubt_h, has_truth)
    outcome.figures["run.png"] = Figure(title, panels, columns_for(panels))
    outcome.thumbnail = panels[0]
    return outcome


def _traces(plate: Plate, history: History, simulated: Experiment | None) -> Traces:
    """The estimate stands in for the truth of real cultures."""
    samples = dict(history.samples)
    times_h = np.union1d(history.times_h, [history.end_h])
    latest = np.searchsorted(history.times_h, times_h, side="right") - 1
    output = samples["output_estimate"][..., latest]
    gain_error = np.zeros(plate.amplitudes.shape)
    if simulated and history.end_h > simulated.window_h / 2:
        bench = Bench(replace(simulated, horizon_h=history.end_h), plate.members)
        levels = []
        for amplitude in samples["amplitude"].transpose(2, 0, 1):
            levels.append(bench.level)
            bench.stimulate(amplitude)
        samples = {"output_true": np.stack(levels, axis=-1)} | samples
        times_h = bench.times_s / SECONDS_PER_HOUR
        output = bench.output
        gain_error = bench.cultures["gain_error"]
    actuator = plate.experiment.actuator
    fields = actuator.field(samples["amplitude"].mT, gain_error[:, None])
    deliveries = [
        Delivery(actuator.of_pair(Pair(input=index)), history.times_h, own, np.zeros_like(own))
        for index, own in enumerate(fields.transpose(2, 0, 1))
    ]
    return Traces(history.times_h, samples, times_h, output, deliveries)


def _metrics(plate: Plate, history: History, traces: Traces) -> Columns:
    """There are none until a whole window has been scored."""
    if history.times_h[-1] < plate.experiment.metrics.from_h + plate.experiment.window_h:
        return {}
    parts = [
        measure(replace(experiment, horizon_h=history.end_h), traces.of_members(rows))
        for experiment, rows in plate.groups
    ]
    metrics: Columns = {}
    for (_, rows), part in zip(plate.groups, parts, strict=True):
        for key, values in part.items():
            metrics.setdefault(key, np.full(len(plate.members), np.nan))[rows] = values
    return metrics


def _stacked(plate: Plate, tables: list[Columns]) -> Columns:
    if not plate.cultures:
        return tables[0]
    names = dict.fromkeys(name for table in tables for name in table)
    missing = np.full(len(tables[0]["time_h"]), np.nan)  # One culture may lack another's target.
    cultures = np.repeat(np.array(plate.cultures, str), len(missing))
    filled = [{name: table.get(name, missing) for name in names} for table in tables]
    return {"culture": cultures} | join(filled)


def _log(plate: Plate, history: History) -> Columns:
    """A row for each sample, and one wherever the device changed between two."""
    changes_h = np.array([change.time_h for change in history.changes])
    times_h = np.union1d(history.times_h, changes_h)
    amplitudes = np.zeros((*plate.amplitudes.shape, len(times_h)))
    readings = np.full((*plate.readings.shape, len(times_h)), np.nan)
    for change in history.changes:  # One that is held has a change at each sample.
        amplitudes[..., np.searchsorted(times_h, change.time_h)] = change.amplitude
    readings[..., np.searchsorted(times_h, history.times_h)] = history.samples["output_raw"]

    def named(kind: str, channels: tuple[str, ...], values: Array) -> Columns:
        names = [f"{kind}_{name}" for name in channels] if len(channels) > 1 else [kind]
        return dict(zip(names, values, strict=True))

    plant = plate.experiment.plant
    tables = [
        {"time_h": times_h}
        | named("amplitude", plant.inputs, given)
        | named("reading", plant.outputs, read)
        for given, read in zip(amplitudes, readings, strict=True)
    ]
    return _stacked(plate, tables)


def _blocks(plate: Plate, history: History, shown: Columns, has_truth: bool) -> Iterator[Block]:
    yield f"It ran to hour {history.end_h:.4g}, with {counted(len(history.times_h), 'sample')}."
    if shown:
        labels = Labels.of(plate.experiment)
        names = [str(name) for name in plate.cultures] or [""]
        rows = list(zip(names, *shown.values(), strict=True))
        table = Table("", ["Culture" if plate.cultures else "", *map(labels.metric, shown)], rows)
        yield table if len(rows) <= _MOST_SHOWN_CULTURES else Detail(table)
    if not has_truth:
        yield "The true output is not known, so constraints are judged on its estimate."
    yield "log.csv has the readings and what the device gave, for study=calibrate."
    yield "This is a research tool for cell cultures, not for patients."


def _loop_cautions(
    plate: Plate, history: History, traces: Traces, metrics: Columns, has_truth: bool
) -> Iterator[str]:
    names = [str(name) for name in plate.cultures]
    yield supervision_caution(history.times_h, traces.samples["sensor_state"], names)
    yield from _untrusted_breaches(plate, traces)
    if not metrics:
        return
    breach = breach_caution(plate.experiment, metrics)
    yield breach if has_truth else breach.replace("true ", "estimated ")
    rows = np.flatnonzero(metrics["loop_failed"])
    if len(rows):
        yield f"The run ends far from the target{_for_cultures(plate, rows)}."


def _for_cultures(plate: Plate, rows: Indices) -> str:
    if not plate.cultures:
        return ""
    names = [str(plate.cultures[row]) for row in rows]
    return f" for {first_few_and_count(names, _MOST_NAMED)}"


def _untrusted_breaches(plate: Plate, traces: Traces) -> Iterator[str]:
    """The estimate knows nothing of these readings, and they may have been true."""
    for own in plate.experiment.of_outputs:
        samples = traces.of_pair(own.pair).samples
        # A late result stands at its sample, and the verdict on it at its arrival.
        states = np.roll(samples["sensor_state"], -plate.delay_windows, axis=-1)
        left_out = np.where(states >= State.FAILED, samples["output_raw"], np.nan)
        for side, bound in own.constraints.bounds.items():
            is_beyond = side * (left_out - bound.at(traces.sample_times_h)) > 0
            if is_beyond.any():
                extreme = side * (side * left_out[is_beyond]).max()
                which = _for_cultures(plate, np.flatnonzero(is_beyond.any(axis=1)))
                yield (
                    f"Readings of {own.plant.label} that were not trusted reached {extreme:.4g},"
                    f" beyond its {BOUND_NAMES[side]}{which}."
                )


def _device_cautions(plate: Plate, history: History) -> Iterator[str]:
    yield from (f"{text[0].upper()}{text[1:]}." for text in history.notices)
    if history.missed_h:
        meanwhile = "got no bolus" if plate.experiment.actuator.gives_amounts else "was not steered"
        hours = first_few_and_count([f"{hour:.4g}" for hour in history.missed_h], _MOST_NAMED)
        yield (
            f"The loop was stopped or too slow for {counted(len(history.missed_h), 'sample')}"
            f" (at hour {hours}), so the device {meanwhile}."
        )
    in_doubt_h = [f"{hour:.4g}" for hour in history.in_doubt_h]
    if in_doubt_h:
        counted_as = (
            "as given" if plate.experiment.actuator.gives_amounts else "if it was the stronger"
        )
        yield (
            f"The device may or may not have taken its dose at hour"
            f" {first_few_and_count(in_doubt_h, _MOST_NAMED)}; the results count it {counted_as}."
        )
    if history.faults:
        first = history.faults[0]
        yield (
            f"The journal has {counted(len(history.faults), 'fault')} of the device,"
            f" the first at hour {first['time_h']:.4g}: {first['error']}."
        )
