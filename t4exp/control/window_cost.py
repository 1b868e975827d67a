"""The predicted cost of the next window, as in the paper's WindowCost."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.control.base import Context, Sample
from t4exp.control.risk import ScenarioRisk
from t4exp.plants.compiling import compiled, inlined
from t4exp.settings import Array, Mask, NonNegative, Number, Settings


class WindowCost(Settings):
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
        """The cost of each trial amplitude: a row a trial, a column a member.

        Gains act only through the amplitude, so a trial that repeats the first row's, or whose
        member is not `wanted`, shares the first row's rollouts.
        """
        size = context.size
        if risk:
            cultures, jitter_s, sensor_error = risk.draw(context, sample.index)
        else:
            cultures = context.plant.cultures(size)
            jitter_s = sensor_error = np.zeros(size)
        scenarios = len(cultures) // size

        distinct = (amplitudes != amplitudes[0]) & wanted
        distinct[0] = True
        rows, trials = np.nonzero(np.repeat(distinct.T, scenarios, axis=0))
        members = rows // scenarios
        window_min = context.actuator.window_min
        times_s = np.linspace(0, 60 * window_min, math.ceil(window_min) + 1)
        _, output = context.simulator.advance(
            cultures,
            np.repeat(state, scenarios, axis=0),
            amplitudes[trials, members],
            3600 * sample.time_h,
            times_s,
            jitter_s,
            rows,
        )

        weight = np.broadcast_to(self.overshoot_weight, size)[members]
        tracking = np.zeros((len(amplitudes), size * scenarios))
        target, direction = sample.setpoint - sensor_error[rows], float(context.traits.direction)
        tracking[trials, rows] = _squared_error(output, target, weight, direction)
        tracking = tracking.reshape(len(amplitudes), size, scenarios) * (times_s[1] / 60)
        cost = risk.combine(tracking) if risk else tracking[..., 0]
        cost = cost + self.effort_weight * amplitudes**2
        return np.where(distinct, cost, cost[0])


@compiled
def _squared_error(
    output: Array, target: Array, overshoot_weight: Array, direction: float
) -> Array:
    """The trapezoid sum of each row's weighted squared error."""
    total = np.empty(len(output))
    for i in range(len(output)):
        level, weight = target[i], overshoot_weight[i]
        first, last = direction * (output[i, 0] - level), direction * (output[i, -1] - level)
        inner = -(_square(first, weight) + _square(last, weight)) / 2
        for k in range(output.shape[1]):
            inner += _square(direction * (output[i, k] - level), weight)
        total[i] = inner
    return total


@inlined
def _square(error: float, overshoot_weight: float) -> float:
    return error * (error + (overshoot_weight - 1) * max(error, 0.0))
