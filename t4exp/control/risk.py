"""RAPID's robust cost: the mean and the conditional value at risk (CVaR) over scenarios."""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from t4exp.control.base import Context
from t4exp.plants.culture import Cultures
from t4exp.settings import Array, Count, Number, Settings, Share, ShareBelowOne
from t4exp.world.uncertainty import drawn_names

MAX_SCENARIOS = 1000


class DrawnScenarios(NamedTuple):
    """Possible worlds for the next window. Each array has them member by member."""

    cultures: Cultures
    jitter_s: Array
    sensor_error: Array


def cvar(costs: Array, quantile: float) -> Array:
    """Return the mean of the worst max(1, ⌈(1 - q)·M⌉) of the M costs along the last axis."""
    count = costs.shape[-1]
    tail = (1 - np.asarray(quantile)) * count
    worst = np.maximum(1, np.ceil(tail - 1e-9))  # The margin keeps (1 - 0.7)·10 from becoming 4.
    in_tail = np.arange(count) >= count - worst[..., None]
    return np.where(in_tail, np.sort(costs, axis=-1), 0.0).sum(axis=-1) / worst


class ScenarioRisk(Settings):
    """The paper's robust settings M, λ and q, and the sensor bias that each scenario assumes."""

    scenarios: Annotated[Count, Field(le=MAX_SCENARIOS)]
    cvar_weight: Share
    cvar_quantile: ShareBelowOne
    sensor_bias: Number

    def draw(self, context: Context, index: int) -> DrawnScenarios:
        """Return fresh scenarios of the assumed world for the sample with this index."""
        draws_each = len(drawn_names(context.plant)) + 2
        draws = context.random(index, self.scenarios * draws_each).reshape(-1, draws_each)
        cultures = context.assumed.cultures(context.plant, draws[:, :-2])
        jitter_s = cultures["jitter_bound_s"] * (2 * draws[:, -2] - 1)
        noise = context.assumed.sensor.noise_sd * ndtri(draws[:, -1])
        bias = np.repeat(np.broadcast_to(self.sensor_bias, context.size), self.scenarios)
        return DrawnScenarios(cultures, jitter_s, bias + noise)

    def combine(self, costs: Array) -> Array:
        """Return the robust cost of equation (7), over the scenarios along the last axis."""
        mean = costs.mean(axis=-1)
        return mean + self.cvar_weight * (cvar(costs, self.cvar_quantile) - mean)
