"""The one record of a loop's scales. Each is the plant's declared one, or else is measured.

The defaults in conf/ are stated against this record, and controllers read it as `context.scales`.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from t4exp.errors import InputError
from t4exp.plants.base import Plant
from t4exp.plants.solvers import TrialSolver
from t4exp.settings import Array
from t4exp.world.actuator import Actuator
from t4exp.world.pair import PairPlant
from t4exp.world.response import Response
from t4exp.world.schedule import Schedule
from t4exp.world.simulator import Simulator

_FEWEST_WINDOWS = 48  # for which each amplitude is followed, however short the horizon
_MOST_WINDOWS = 1000
PROBE = TrialSolver(tolerance=1e-3)  # Its figures only set scales.
_MAIN_PARAMETERS = 4
_NEARLY = 0.97
_TOLERATED_EXCESS = 0.1  # of the span, beyond a declared extreme
_KEPT: dict[str, "Scales"] = {}
_MOST_KEPT = 64


@dataclass(frozen=True)
class Scales:
    """In the lab's units. The methods measure, and only when that is needed."""

    plant: Plant
    response: Response
    amplitude_max: float  # that gives the whole span
    window_min: float  # that default durations are counted in
    disturbance_gain: float = 1.0  # what a disturbance of 1 adds to the output
    settles_monotonically: bool = False  # to steady levels in the order of the amplitudes

    def __post_init__(self) -> None:
        # A cached property is kept here, so a declared scale is never measured.
        vars(self).update(self.plant.declared_scales())

    @cached_property
    def direction(self) -> int:
        """1 if more input raises the output in the long run, and -1 if it lowers it."""
        return 1 if self.response.step_response[-1] >= 0 else -1

    @cached_property
    def output_span(self) -> float:
        """How far the input can move the output, counted near the targets alone."""
        return self.response.span

    @cached_property
    def lowest(self) -> float:
        """The lowest output that any culture of this plant could give."""
        return float(self.response.all_curves.min()) - self._margin

    @cached_property
    def highest(self) -> float:
        """The highest output that any culture of this plant could give."""
        return float(self.response.all_curves.max()) + self._margin

    @cached_property
    def typical_amplitude(self) -> float:
        """One that holds a usual target. It is never 0, unless that is the nearest level."""
        amplitudes = self.response.amplitudes
        holding = self.holding_amplitudes[0]
        _, least = amplitudes[np.argsort(np.abs(amplitudes))[:2]]
        typical = holding if abs(holding) > abs(least) else least
        return float(self.response.simulator.actuator.given(np.array(typical)))

    @cached_property
    def mean_delay_s(self) -> float:
        """The time in which half of the effect of a change of input arrives."""
        return self.response.arrival_s(0.5)

    @cached_property
    def delay_span_s(self) -> float:
        """The time in which nearly all of it arrives."""
        return self.response.arrival_s(0.95) + self.response.simulator.actuator.window_s

    @cached_property
    def main_parameters(self) -> tuple[str, ...]:
        """Those that matter most, among those that may vary. The first acts as the plant's gain.

        A gain changes the input's effect in proportion; an exponent changes it by much more.
        """
        elasticities = self.response.sensitivities.of_log_gain
        tie_breaker = 1e-3 * elasticities  # prefers a parameter that raises the effect
        order = np.argsort(np.abs(np.abs(elasticities) - 1) - tie_breaker, kind="stable")
        return tuple(self.plant.varied[place] for place in order[:_MAIN_PARAMETERS])

    @cached_property
    def parameter_sensitivity(self) -> float:
        """The length of the output's gradient by the logarithms of the parameters that may vary."""
        return math.hypot(*self.response.sensitivities.of_output)

    @cached_property
    def origin(self) -> float:
        """The nominal plant's furthest level against the input's drive. It stands in for 0."""
        name = "lowest" if self.direction > 0 else "highest"
        if name in self.plant.declared_scales():
            return getattr(self, name)
        levels = np.append(self.response.curves, self.response.start)
        return float(levels.min() if self.direction > 0 else levels.max())

    @cached_property
    def early_reach(self) -> float:
        """How far the input can move the output within the first tenth of the time."""
        early = self.response.curves[:, : math.ceil(self.response.windows / 10)]
        return float(np.ptp(early, axis=0).max())

    @cached_property
    def thriftiest_amplitude(self) -> float:
        """The lowest that has about the most effect for its dose; high for an S-shaped response."""
        response = self.response
        if response.amplitudes[0] < 0:
            return 0.0
        levels = response.curves[:, response.peak_window]
        yields = np.abs(levels[1:] - levels[0]) / (response.amplitudes[1:] - response.amplitudes[0])
        return float(response.amplitudes[np.argmax(yields >= _NEARLY * yields.max())])

    def contradictions(self) -> list[str]:
        """Return a warning for each declared scale that decides a dose, and is plainly wrong."""
        declared = self.plant.declared_scales()
        response = self.response
        found = []
        if "direction" in declared and self.direction * response.step_response[-1] < 0:
            found.append(f"direction is {self.direction}, but the model's is {-self.direction}")
        for name, side in (("lowest", -1), ("highest", 1)):
            if name not in declared:
                continue
            extreme = side * (side * response.curves).max()
            if side * (extreme - declared[name]) > _TOLERATED_EXCESS * self.output_span:
                found.append(f"{name} is {declared[name]:.3g}, but the model gives {extreme:.3g}")
        return [f"plant.scales.{text}; the declared value is used" for text in found]

    @property
    def holding_amplitudes(self) -> Array:
        """For each target, the constant amplitude that keeps the nominal output nearest to it."""
        return np.array([point.amplitude for point in self.response.operating_points])

    def size_of(self, levels: Array) -> Array:
        """Return what a controller's shares of these levels are of: mostly their own size.

        An output's zero may lie anywhere, so a level very near it or very far says nothing.
        """
        least = 0.0
        if self.plant.signed_outputs.any() or min(self.response.targets) <= 0:
            least = self.output_span / 4
        most = 2 * np.maximum(self.output_span, np.abs(levels - self.response.start))
        return np.clip(np.abs(levels), least, most)

    def holding_for(self, levels: Array) -> Array:
        """Return those amplitudes for any levels, linear between the targets'."""
        targets, places = np.unique(self.response.targets, return_index=True)
        return np.interp(levels, targets, self.holding_amplitudes[places])

    @property
    def _margin(self) -> float:
        """For cultures that are not nominal."""
        response = self.response
        return max(self.output_span, float(np.ptp(response.all_curves[:, response.peak_window])))


def probed_windows(plant: Plant, actuator: Actuator, horizon_h: float) -> int:
    """Return for how many windows constant amplitudes are followed."""
    windows = math.ceil(horizon_h / actuator.window_h)
    return min(max(windows, _FEWEST_WINDOWS), _MOST_WINDOWS) if plant.has_input else windows


def scales_of(plant: Plant, actuator: Actuator, schedule: Schedule, horizon_h: float) -> Scales:
    """Return the record, which is made once for each plant, actuator, set of targets and length."""
    if not plant.is_one_loop:
        raise InputError(f"plant.output={plant.label}: this needs one input and one output")
    windows = probed_windows(plant, actuator, horizon_h)
    key = f"{plant.fingerprint}{actuator!r}{schedule.targets}{windows}"
    scales = _KEPT.get(key)
    if scales is None:
        if len(_KEPT) > _MOST_KEPT:
            _KEPT.clear()
        survey = plant.survey if isinstance(plant, PairPlant) else None
        response = Response(Simulator(plant, actuator, PROBE), schedule.targets, windows, survey)
        scales = Scales(plant, response, float(actuator.longest_way), actuator.window_min)
        _KEPT[key] = scales
    return scales
