"""The product's own loop as a map from one sample to the next, around its equilibrium.

States and disturbances are scaled by their natural sizes, so that 0.01 means 1% in each.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from t4exp.analysis.laws import PidAtRest
from t4exp.analysis.margins import loop_of
from t4exp.control.pid import Pid
from t4exp.differences import linearised
from t4exp.plants.culture import Cultures
from t4exp.plants.thyroid.layout import FIRST_STAGE, PROMOTER, T4
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.world.equilibrium import Equilibria
from t4exp.world.linear import linear_models, spectral_radius
from t4exp.world.protocol import LabProtocol

# Sensor error and the T4 that a disturbance adds, both over the target, and actuator gain error.
DISTURBANCES = 3
_DIFFERENCE = 1e-4  # of a scaled disturbance


class SampledLoop:
    """One loop for each culture. Its state is the plant's, then the controller's memory.

    `amplitude` is that of each loop's equilibrium, or NaN where it has none at the target.
    """

    def __init__(
        self, experiment: Experiment, controller: Pid, cultures: Cultures, target: float
    ) -> None:
        self.target = target
        equilibria = Equilibria(experiment.model, target)
        self._simulator = equilibria.simulator
        self._points = equilibria.of_cultures(cultures, target - cultures["sensor_bias"])
        self._cultures = self._points.cultures
        self.amplitude = self._points.amplitude[:, 0]

        amplitude = np.nan_to_num(self.amplitude, nan=experiment.actuator.amplitude_max)
        always_read = replace(experiment, protocol=LabProtocol())
        self._pid = PidAtRest(always_read, controller, amplitude, target, size=target)
        state = self._points.state
        plant_sizes = np.abs(state)
        plant_sizes[:, PROMOTER] = state[:, FIRST_STAGE:-1].mean(axis=1)  # It is empty at samples.
        self._origin = np.hstack([state, self._pid.at_rest])
        self._scale = np.maximum(np.hstack([plant_sizes, self._pid.sizes]), 1e-12)

    @property
    def shape(self) -> tuple[int, ...]:
        """(loops, states)."""
        return tuple(self._origin.shape)

    @property
    def output_scale(self) -> Array:
        """T4 in a.u. for each unit of its scaled state."""
        return self._scale[:, T4] * self._cultures["output_scale"][:, 0]

    def step(self, deviation: Array, disturbance: Array) -> tuple[Array, Array]:
        """Return the next deviation, and the tracking error of this sample's reading in a.u.

        The deviation from equilibrium has the loops' shape, and the disturbance (loops, 3).
        """
        values = self._origin + deviation * self._scale
        state, memory = np.hsplit(values, [-len(self._pid.names)])
        sensor_error, added_t4, gain_error = disturbance.T
        cultures = self._cultures.copy()
        cultures["disturbance_offset"][:, 0] += added_t4 * self.target * cultures["gamma_ext"]
        cultures["gain_error"][:, 0] += gain_error
        level = self._simulator.one_loop.output(cultures, state)
        reading = level + cultures["sensor_bias"][:, 0] + sensor_error * self.target

        memory = self._pid.step(memory, reading)
        window_s = np.array([self._simulator.actuator.window_s])
        state, _ = self._simulator.advance(cultures, state, memory[:, :1], 0.0, window_s)
        return (np.hstack([state, memory]) - self._origin) / self._scale, self.target - reading

    def transitions(self) -> Array:
        """Return the matrix A of each loop; NaN where it has no equilibrium."""
        loops, states = self.shape
        transitions = np.full((loops, states, states), np.nan)
        models = linear_models(self._simulator, self._points)
        for row, (model, law) in enumerate(zip(models, self._pid.laws(), strict=True)):
            if model and law:
                scale = self._scale[row]
                transitions[row] = loop_of(model, law).closed() * scale / scale[:, None]
        return transitions

    def inputs(self) -> Array:
        """Return the matrix B of each loop, by which the disturbances enter."""

        def next_deviation(disturbance: Array) -> Array:
            deviation, _ = self.step(np.zeros(self.shape), np.tile(disturbance, (self.shape[0], 1)))
            return deviation

        at_each = partial(np.apply_along_axis, next_deviation, 1)
        return linearised(at_each, np.full(DISTURBANCES, _DIFFERENCE), central=True)[1]

    def spectral_radius(self, without_bias: bool = False) -> Array:
        """Return each loop's largest eigenvalue by size. Under 1 is stable.

        The bias estimate is so slow that its mode hides the others, unless it is held still.
        """
        transitions = self.transitions()
        if without_bias and "bias" in self._pid.names:
            transitions = transitions[:, :-1, :-1]  # The bias is the last of the states.
        radii = [spectral_radius(own) if np.isfinite(own).all() else np.nan for own in transitions]
        return np.array(radii)
