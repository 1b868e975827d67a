"""Says that a loop has failed, and why, as far as the true output and the amplitudes tell."""

from collections import Counter

import numpy as np

from t4exp.analysis.reach import reach_warning
from t4exp.control.base import takes_channels
from t4exp.control.bounds import AWAITS_RECOVERY
from t4exp.control.open_loop import OpenLoop
from t4exp.control.safety.findings import State
from t4exp.settings import Mask
from t4exp.simulation.combining import of_channel_named
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.metrics import far_from
from t4exp.simulation.population import Population
from t4exp.simulation.trace import Trace
from t4exp.units import ROUNDING_H, SECONDS_PER_HOUR
from t4exp.wording import counted

_CYCLE_CROSSINGS = 3  # of the target, in the second half of the run
_RUNAWAY_GROWTH = 1.15  # of the distance from the target, over the last quarter
_APPROACH = 0.95  # likewise
_AT_LIMIT_WITHIN = 1e-3  # of the actuator's range
_NEAR_AS_MEASURED = 0.4  # of the distance that counts as a failure
_DELAYS_TO_ARRIVE = 4
_EXAMINED = 200  # failed members
_MOST_SENTENCES = 3


def failure_caution(experiment: Experiment, population: Population) -> str:
    """Return the sentence that must come first where a loop has failed, or else ""."""
    if not population.metrics["loop_failed"].any() or isinstance(experiment.controller, OpenLoop):
        return ""
    is_out_of_reach = reach_warning(experiment) is not None
    sentences = []
    for own in experiment.of_targets:
        has_failed = of_channel_named(population.metrics, own.plant.outputs[0])["loop_failed"] == 1
        if has_failed.any():
            is_paired = experiment.pairing and not takes_channels(experiment.controller)
            if is_paired and experiment.of_pairing.pair.output == own.pair.output:
                own = experiment.of_pairing
            elif is_paired:
                sentences.append(_uncontrolled(own, has_failed))
                continue
            trace = population.kept.of_pair(own.pair)
            name = f" for {own.plant.label}" if len(experiment.plant.outputs) > 1 else ""
            sentences.append(_sentence(own, trace, has_failed, is_out_of_reach, name))
    further = len(sentences) - _MOST_SENTENCES
    if further > 0:
        sentences[_MOST_SENTENCES:] = [f"So it did for {counted(further, 'more output')}."]
    return " ".join(sentences)


def _uncontrolled(experiment: Experiment, has_failed: Mask) -> str:
    share = f" in {100 * has_failed.mean():.3g}% of the members" if len(has_failed) > 1 else ""
    label = experiment.plant.label
    return (
        f"The loop failed for {label}{share}: it has a target, but is not in the controller's pair."
    )


def _sentence(
    experiment: Experiment, trace: Trace, has_failed: Mask, is_out_of_reach: bool, name: str
) -> str:
    rows = np.flatnonzero(has_failed[: len(trace.output)])[:_EXAMINED]
    causes = Counter(_cause(experiment, trace, row, is_out_of_reach) for row in rows)
    target = experiment.schedule.at(experiment.horizon_h)
    if len(has_failed) == 1:
        (cause,) = causes
        ending = f"{experiment.plant.label} ends at {trace.output[0, -1]:.3g}"
        return f"The loop failed{name}: {cause}. {ending}, for a target of {target:g}."

    text = (
        f"The loop failed{name} in {100 * has_failed.mean():.3g}% of the members"
        f" ({has_failed.sum():,} of {len(has_failed):,}), which end far from the target"
    )
    return f"{text}. Most often, {causes.most_common(1)[0][0]}." if causes else f"{text}."


def _cause(experiment: Experiment, trace: Trace, row: int, is_out_of_reach: bool) -> str:
    times_h = trace.sample_times_h
    last_step_h = experiment.last_step_h(times_h[-1])
    target = experiment.schedule.at(times_h)
    errors = (trace.samples["output_true"][row] - target)[times_h >= last_step_h - ROUNDING_H]
    quarter = max(1, len(errors) // 4)
    distance = np.abs(errors)
    growth = distance[-1] / (distance[max(-1 - quarter, -len(errors))] or np.inf)
    crossings = np.count_nonzero(np.diff(errors[len(errors) // 2 :] > 0))

    lowest, highest = experiment.actuator.amplitude_range
    amplitudes = trace.samples["amplitude"][row, -1 - quarter :]
    needed = lowest if experiment.scales.direction * errors[-1] > 0 else highest
    is_at_limit = np.abs(amplitudes - needed).max() < _AT_LIMIT_WITHIN * (highest - lowest)
    at_limit = ", with the actuator at its limit" if is_at_limit else ""
    measured_error = np.abs(trace.samples["output_measured"][row] - target)[-quarter:].mean()
    (far,) = far_from(experiment, target[-quarter:], trace.output[row, :1])
    bounds = experiment.constraints.bounds.items()
    is_following = np.ptp(target[-len(errors) :]) > far

    if "sensor_state" in trace.samples and trace.samples["sensor_state"][row, -1] >= State.SILENT:
        return "the supervisor does not trust the readings, or has none"
    if "awaits_recovery" in trace.samples and trace.samples["awaits_recovery"][row, -1]:
        return f"it holds back, {AWAITS_RECOVERY}"
    if "is_rationed" in trace.samples and trace.samples["is_rationed"][row, -quarter:].any():
        return "the budget does not allow the dose that it needs"
    if any(side * (target[-1] - bound.at(times_h[-1])) > 0 for side, bound in bounds):
        return "a constraint forbids the target"
    if is_following and not is_out_of_reach:
        return f"it does not keep up with the moving target{at_limit}"
    if crossings >= _CYCLE_CROSSINGS:
        return "it is cycling around the target"
    if growth > _RUNAWAY_GROWTH and distance[-1] >= distance.max():
        return f"it is running away{at_limit}"
    if is_out_of_reach and (is_at_limit or growth >= _APPROACH):
        return "the target is out of reach"
    if growth < _APPROACH and not crossings:
        return f"it is still on its way{at_limit}"
    if is_at_limit:
        return "the actuator is at its limit"
    hours_for_target = experiment.horizon_h - last_step_h
    if SECONDS_PER_HOUR * hours_for_target < _DELAYS_TO_ARRIVE * experiment.scales.mean_delay_s:
        return "it is still on its way, as the run is short beside the plant's delay"
    if measured_error < _NEAR_AS_MEASURED * far:
        return "the readings mislead the controller, which takes the target as reached"
    if np.count_nonzero(np.diff(errors > 0)) >= 2:
        return "it is cycling around the target"
    return "it has stalled, or swings slowly, away from the target"
