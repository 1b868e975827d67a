"""The predicted cost of the next window: the paper's Algorithm 2, WindowCost."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.control.base import Context, Sample
from t4exp.control.risk import DrawnScenarios, ScenarioRisk
from t4exp.plants.compiling import compiled, inlined
from t4exp.settings import Array, Mask, NonNegative, Number, Settings
from t4exp.units import SECONDS_PER_HOUR, SECONDS_PER_MINUTE


class WindowCost(Settings):
    """J = ∫ β_ov·[e]₊² + [e]₋² dt + ρ_A·A², over one window and with t in minutes.

    Here e is the predicted output less the target. The two weights are β_ov and ρ_A.
    """

    overshoot_weight: Annotated[Number, Field(ge=1)]
    effort_weight: NonNegative

    def of(
        self,
        amplitudes: Array,
        wanted: Mask,
        state: Array,
        sample: Sample,
        context: Context,
        risk: ScenarioRisk | None,
    ) -> Array:
        """Return the cost of each trial amplitude. Both have the shape (trials, members).

        Predictions start from `state`, (members, states). Gains act only through the amplitude, so
        a trial that repeats the first one's, or whose member is not `wanted`, gets the first one's
        cost and no prediction of its own.
        """
        distinct = (amplitudes != amplitudes[0]) & wanted
        distinct[0] = True
        if risk:
            scenarios = risk.draw(context, sample.index)
        else:
            no_error = np.zeros(context.size)
            scenarios = DrawnScenarios(context.plant.cultures(context.size), no_error, no_error)

        tracking = self._tracking(amplitudes, distinct, scenarios, state, sample, context)
        cost = risk.combine(tracking) if risk else tracking[..., 0]
        cost = cost + self.effort_weight * amplitudes**2
        return np.where(distinct, cost, cost[0])

    def _tracking(
        self,
        amplitudes: Array,
        distinct: Mask,
        scenarios: DrawnScenarios,
        state: Array,
        sample: Sample,
        context: Context,
    ) -> Array:
        """The integral in J for the distinct trials: (trials, members, scenarios)."""
        count = len(scenarios.cultures) // context.size
        # Each prediction has a row of the scenarios, a trial and a member.
        rows, trials = np.nonzero(np.repeat(distinct.T, count, axis=0))
        members = rows // count
        actuator = context.actuator
        times_s = np.linspace(0, actuator.window_s, math.ceil(actuator.window_min) + 1)
        _, output = context.simulator.one_loop.advance(
            cultures=scenarios.cultures,
            state=np.repeat(state, count, axis=0),
            amplitude=amplitudes[trials, members],
            start_s=SECONDS_PER_HOUR * sample.time_h,
            times_s=times_s,
            jitter_s=scenarios.jitter_s,
            rows=rows,
        )

        # To add the sensor's error to the output is to take it from the target.
        target = sample.setpoint - scenarios.sensor_error[rows]
        weight = np.broadcast_to(self.overshoot_weight, context.size)[members]
        sums = np.zeros((len(amplitudes), context.size * count))
        sums[trials, rows] = _trapezoid_sums(
            output, target, weight, float(context.scales.direction)
        )
        step_min = times_s[1] / SECONDS_PER_MINUTE
        return sums.reshape(len(amplitudes), context.size, count) * step_min


@compiled
def _trapezoid_sums(
    output: Array, target: Array, overshoot_weight: Array, direction: float
) -> Array:
    """The sum of each row's weighted squared errors, in which the two ends count half."""
    sums = np.empty(len(output))
    for row in range(len(output)):
        level = target[row]
        weight = overshoot_weight[row]
        first = direction * (output[row, 0] - level)
        last = direction * (output[row, -1] - level)
        total = -(_weighted_square(first, weight) + _weighted_square(last, weight)) / 2
        for point in range(output.shape[1]):
            total += _weighted_square(direction * (output[row, point] - level), weight)
        sums[row] = total
    return sums


@inlined
def _weighted_square(error: float, overshoot_weight: float) -> float:
    """β_ov·e² above the target and e² below it, with no branch."""
    return error * (error + (overshoot_weight - 1) * max(error, 0.0))
