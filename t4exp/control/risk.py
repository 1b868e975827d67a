"""Mean and conditional value at risk over scenarios."""

from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from t4exp.control.base import Context
from t4exp.plants.culture import Cultures
from t4exp.settings import Array, Count, Number, Settings, Share, ShareBelowOne
from t4exp.world.uncertainty import drawn_names

MAX_SCENARIOS = 1000


def cvar(costs: Array, quantile: float) -> Array:
    """The mean of the worst max(1, ⌈(1 - q)·M⌉) of the M costs along the last axis."""
    count = costs.shape[-1]
    # The margin keeps (1 - 0.7)·10 from rounding up to 4.
    worst = np.maximum(1, np.ceil((1 - np.asarray(quantile)) * count - 1e-9))
    in_tail = np.arange(count) >= count - worst[..., None]
    return np.where(in_tail, np.sort(costs, axis=-1), 0.0).sum(axis=-1) / worst


class ScenarioRisk(Settings):
    scenarios: Annotated[Count, Field(le=MAX_SCENARIOS)]
    cvar_weight: Share
    cvar_quantile: ShareBelowOne
    sensor_bias: Number

    def draw(self, context: Context, index: int) -> tuple[Cultures, Array, Array]:
        """Fresh scenarios, member by member: their cultures, jitter and sensor error."""
        width = len(drawn_names(context.plant)) + 2
        draws = context.random(index, self.scenarios * width).reshape(-1, width)
        cultures = context.assumed.cultures(context.plant, draws[:, :-2])
        jitter_s = cultures["jitter_bound_s"] * (2 * draws[:, -2] - 1)
        bias = np.repeat(np.broadcast_to(self.sensor_bias, context.size), self.scenarios)
        return cultures, jitter_s, bias + context.assumed.sensor.noise_sd * ndtri(draws[:, -1])

    def combine(self, costs: Array) -> Array:
        mean = costs.mean(axis=-1)
        return mean + self.cvar_weight * (cvar(costs, self.cvar_quantile) - mean)
