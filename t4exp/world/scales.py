"""The one record of a plant's scales. Each is the plant's declared one, or else is measured.

The defaults in conf/ are stated against this record, and controllers read it as `context.scales`.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from t4exp.plants.base import Plant
from t4exp.plants.solvers import TrialSolver
from t4exp.world.actuator import Actuator
from t4exp.world.response import Response
from t4exp.world.simulator import Simulator

_FEWEST_WINDOWS = 48  # for which each amplitude is followed, however short the horizon
_MOST_WINDOWS = 1000
_PROBE = TrialSolver(tolerance=1e-3)  # Its figures only set scales.
_MAIN_PARAMETERS = 4
_KEPT: dict[str, "Scales"] = {}
_MOST_KEPT = 64


class Aim(NamedTuple):
    """What the plant is wanted for."""

    targets: tuple[float, ...]
    horizon_h: float


@dataclass(frozen=True)
class Scales:
    """In the lab's units. Nothing is measured until it is needed."""

    plant: Plant
    declared: dict[str, float]
    response: Response

    @cached_property
    def direction(self) -> int:
        """1 if more input raises the output in the long run, and -1 if it lowers it."""
        return self.plant.scales.direction or self.response.direction

    @cached_property
    def output_span(self) -> float:
        """How far the input can move the output, counted near the targets alone."""
        return self.declared.get("output_span") or self.response.span

    @cached_property
    def lowest(self) -> float:
        """The lowest output that any culture of this plant could give."""
        if "lowest" in self.declared:
            return self.declared["lowest"]
        return self.response.extremes[0]

    @cached_property
    def highest(self) -> float:
        """The highest output that any culture of this plant could give."""
        if "highest" in self.declared:
            return self.declared["highest"]
        return self.response.extremes[1]

    @cached_property
    def amplitude_max(self) -> float:
        """The amplitude that gives the whole span; by default the actuator's highest."""
        return self.declared.get("amplitude_max") or self.response.simulator.actuator.amplitude_max

    @cached_property
    def typical_amplitude(self) -> float:
        """One that holds a usual target; by default the first target, but never 0."""
        if "typical_amplitude" in self.declared:
            return self.declared["typical_amplitude"]
        return max(self.response.operating.amplitude, self.response.amplitudes[1])

    @cached_property
    def mean_delay_s(self) -> float:
        """The time in which half of the effect of a change of input arrives."""
        return self.declared.get("mean_delay_s") or self.response.arrival_s(0.5)

    @cached_property
    def delay_span_s(self) -> float:
        """The time in which nearly all of it arrives."""
        window_s = self.response.simulator.actuator.window_s
        return self.declared.get("delay_span_s") or self.response.arrival_s(0.95) + window_s

    @cached_property
    def window_min(self) -> float:
        """The window that default durations are counted in; by default the actuator's."""
        return self.declared.get("window_min") or self.response.simulator.actuator.window_min

    @cached_property
    def disturbance_gain(self) -> float:
        """What a disturbance of 1 adds to the output; by default it is added as it is."""
        return self.declared.get("disturbance_gain", 1.0)

    @cached_property
    def main_parameters(self) -> tuple[str, ...]:
        """Those that matter most, among those that may vary. The first acts as the plant's gain."""
        names = self.plant.scales.main_parameters
        if names is None:
            names = self.response.most_like_gains()[:_MAIN_PARAMETERS]
        return tuple(name for name in names if name in self.plant.varied)

    @property
    def settles_monotonically(self) -> bool:
        """Whether each amplitude leads to a steady level, and all in their order; if declared."""
        return self.plant.scales.settles_monotonically

    @cached_property
    def parameter_sensitivity(self) -> float:
        """The length of the output's gradient by the logarithms of the parameters that may vary."""
        return math.hypot(*self.response.sensitivities.of_output)

    @cached_property
    def holding_amplitudes(self) -> list[float]:
        """For each target, the constant amplitude that keeps the nominal output nearest to it."""
        return [self.response.operating_point(x).amplitude for x in self.response.targets]


def scales_of(plant: Plant, actuator: Actuator, aim: Aim) -> Scales:
    """Return the record, which is made once for each plant, actuator and aim."""
    windows = math.ceil(aim.horizon_h / actuator.window_h)
    if plant.has_input:
        windows = min(max(windows, _FEWEST_WINDOWS), _MOST_WINDOWS)
    key = f"{plant.fingerprint}{actuator!r}{aim.targets}{windows}"
    scales = _KEPT.get(key)
    if scales is None:
        if len(_KEPT) > _MOST_KEPT:
            _KEPT.clear()
        response = Response(Simulator(plant, actuator, _PROBE), aim.targets, windows)
        scales = Scales(plant, plant.declared_scales(), response)
        _KEPT[key] = scales
    return scales
