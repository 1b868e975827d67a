"""What steps of amplitude show of the nominal plant."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from t4exp.errors import SolverError
from t4exp.plants.base import Traits
from t4exp.settings import Array
from t4exp.world.course import Course
from t4exp.world.simulator import Simulator

_WINDOWS = 200  # for which each step is followed
_POINTS_PER_WINDOW = 8
_PROBE_TOLERANCE = 1e-3  # of the solver; these figures only set scales
_NUDGE = 0.02  # of a value's logarithm, to find what it does
_SHARES = np.linspace(0, 1, 33) ** 2  # of the actuator's range; many plants saturate early
_NOT_FADED = 0.8  # of the input's largest effect
_LEAST_RESPONSE = 1e-4  # of the output's size; less may be the solver's error
_MAIN_PARAMETERS = 4
_MEASURED: dict[str, "Response"] = {}
_MOST_KEPT = 64


class Effect(NamedTuple):
    """The derivatives by the logarithm of one of the plant's values."""

    on_level: float  # of the output, in its units
    on_gain: float  # of the logarithm of the input's effect


@dataclass(frozen=True)
class Response:
    """The plant's answer to steps from its initial state, each measured when it is first needed."""

    simulator: Simulator
    windows: int = _WINDOWS

    @cached_property
    def amplitudes(self) -> Array:
        """The size of each step, from the lowest amplitude to the highest."""
        lowest, highest = self.simulator.actuator.amplitude_range
        return lowest + (highest - lowest) * _SHARES

    @cached_property
    def curves(self) -> Array:
        """The output's mean in each window, with the shape (amplitudes, windows)."""
        unchanged = np.zeros((len(_SHARES), len(self.simulator.plant.nominal)))
        return self._window_means(unchanged, self.amplitudes)

    @cached_property
    def peak_window(self) -> int:
        """The last window, unless the effect of the input has faded by then."""
        effect = np.ptp(self.curves, axis=0)
        return int(np.flatnonzero(effect >= _NOT_FADED * effect.max())[-1])

    @property
    def levels(self) -> Array:
        """The output that each amplitude leads to."""
        return self.curves[:, self.peak_window]

    @property
    def responds(self) -> bool:
        """Whether the input moves the output at all."""
        return bool(np.ptp(self.levels) > _LEAST_RESPONSE * np.abs(self.curves).max())

    @property
    def span(self) -> float:
        """How far the input can move the output; the output's size, if it cannot."""
        if self.responds:
            return float(np.ptp(self.levels))
        return float(np.abs(self.curves).max()) or 1.0

    @cached_property
    def middle(self) -> int:
        """The index of the amplitude that gives about half of the effect."""
        effect = np.abs(self.levels - self.levels[0])
        return max(1, int(np.argmax(effect >= effect.max() / 2)))

    def arrival_s(self, share: float, row: int | None = None) -> float:
        """Return when that share of a step's effect has arrived. `row` is the step's index."""
        step = self.curves[row or self.middle]
        effect = np.abs(step - self.curves[0])[: self.peak_window + 1]
        arrived = np.append(0.0, np.maximum.accumulate(effect))
        windows = np.append(0.0, np.arange(len(effect)) + 0.5)
        wanted = share * arrived[-1]
        after = max(1, int(np.searchsorted(arrived, wanted)))
        around = slice(after - 1, after + 1)
        window = np.interp(wanted, arrived[around], windows[around])
        return float(window * self.simulator.actuator.window_s)

    @cached_property
    def sensitivities(self) -> dict[str, Effect]:
        """What each of the plant's values does under the middle amplitude."""
        plant = self.simulator.plant
        names = plant.varied
        is_nudged = np.eye(len(plant.nominal))[np.isin(list(plant.nominal), names)]
        nudges = np.vstack([np.zeros(len(plant.nominal)), _NUDGE * is_nudged])
        amplitudes = np.repeat(self.amplitudes[[0, self.middle]], len(nudges))
        means = self._window_means(np.tile(nudges, (2, 1)), amplitudes)
        window = min(self.peak_window, means.shape[1] - 1)
        resting, driven = np.split(means[:, window], 2)
        effect = driven - resting
        on_level = (driven[1:] - driven[0]) / _NUDGE
        on_gain = (effect[1:] - effect[0]) / _NUDGE / (effect[0] or np.inf)
        return {
            name: Effect(float(on_level[index]), float(on_gain[index]))
            for index, name in enumerate(names)
        }

    @cached_property
    def traits(self) -> Traits:
        """What controllers need to know of this response."""
        window_s = self.simulator.actuator.window_s
        rises = self.levels[self.middle] >= self.levels[0]
        return Traits(
            direction=1 if rises else -1,
            mean_delay_s=self.arrival_s(0.5),
            delay_span_s=self.arrival_s(0.95) + window_s,
            settling_s=(self.peak_window + 1) * window_s,
            lowest=float(self.curves.min()) - self.span,
            highest=float(self.curves.max()) + self.span,
            main_parameters=self.simulator.plant.main_parameters or self._most_like_gains(),
        )

    def _most_like_gains(self) -> tuple[str, ...]:
        """A gain changes the input's effect in proportion; an exponent changes it by much more."""

        def unlikeness(name: str) -> float:
            on_gain = self.sensitivities[name].on_gain
            tie_breaker = 1e-3 * on_gain  # prefers a value that raises the effect
            return abs(abs(on_gain) - 1) - tie_breaker

        return tuple(sorted(self.sensitivities, key=unlikeness)[:_MAIN_PARAMETERS])

    def _window_means(self, log_factors: Array, amplitudes: Array) -> Array:
        plant = self.simulator.plant
        cultures = plant.scaled_cultures(log_factors)
        start = plant.initial_state(cultures)
        windows = self.windows
        while True:
            points = (np.arange(windows * _POINTS_PER_WINDOW) + 0.5) / _POINTS_PER_WINDOW
            times_s = self.simulator.actuator.window_s * points
            try:
                _, output = self.simulator.advance(cultures, start, amplitudes, 0.0, times_s)
            except SolverError:  # A plant that runs away is judged by the time before it does.
                if windows == 1:
                    raise
                windows //= 2
            else:
                return output.reshape(len(cultures), windows, -1).mean(axis=2)


def response_of(simulator: Simulator, windows: int = _WINDOWS) -> Response:
    """Return the response, which is measured once for each plant and actuator."""
    key = f"{simulator.plant.fingerprint}{simulator.actuator!r}{windows}"
    response = _MEASURED.get(key)
    if response is None:
        if len(_MEASURED) > _MOST_KEPT:
            _MEASURED.clear()
        unchanging = replace(simulator.precise(_PROBE_TOLERANCE), course=Course())
        response = Response(unchanging, min(windows, _WINDOWS))
        _MEASURED[key] = response
    return response


def traits_of(simulator: Simulator) -> Traits:
    """Return the traits that the plant states, or else those of its measured response."""
    traits = simulator.plant.known_traits() or response_of(simulator).traits
    may_vary = tuple(name for name in traits.main_parameters if name in simulator.plant.varied)
    return traits._replace(main_parameters=may_vary)
