"""What steps of amplitude show of the nominal plant."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from t4exp.errors import SolverError
from t4exp.plants.base import Traits
from t4exp.settings import Array
from t4exp.world.course import Course
from t4exp.world.simulator import Simulator

_WINDOWS = 200
_POINTS_PER_WINDOW = 8
_NUDGE = 0.02
_SHARES = np.linspace(0, 1, 33) ** 2  # of the actuator's range; many plants saturate early
_MEASURED: dict[str, "Response"] = {}
_KEPT = 64


@dataclass(frozen=True)
class Response:
    simulator: Simulator
    windows: int = _WINDOWS

    @cached_property
    def amplitudes(self) -> Array:
        low, high = self.simulator.actuator.amplitude_min, self.simulator.actuator.amplitude_max
        return low + (high - low) * _SHARES

    @cached_property
    def curves(self) -> Array:
        """The output's mean in each window, a row for each of the amplitudes."""
        return self._means(
            np.zeros((len(_SHARES), len(self.simulator.plant.nominal))), self.amplitudes
        )

    @cached_property
    def peak_window(self) -> int:
        """The last window, unless the effect of the input has faded by then."""
        effect = np.ptp(self.curves, axis=0)
        return int(np.flatnonzero(effect >= 0.8 * effect.max())[-1])

    @property
    def levels(self) -> Array:
        return self.curves[:, self.peak_window]

    @property
    def span(self) -> float:
        """How far the input can move the output; its size, if it cannot."""
        size = float(np.abs(self.curves).max()) or 1.0
        return float(np.ptp(self.levels)) if self.responds else size

    @property
    def responds(self) -> bool:
        return bool(np.ptp(self.levels) > 1e-4 * np.abs(self.curves).max())

    @cached_property
    def middle(self) -> int:
        """The amplitude that gives about half of the effect."""
        effect = np.abs(self.levels - self.levels[0])
        return max(1, int(np.argmax(effect >= effect.max() / 2)))

    def arrival_s(self, share: float, row: int | None = None) -> float:
        """When that share of the effect of a step has arrived."""
        effect = np.abs(self.curves[row or self.middle] - self.curves[0])[: self.peak_window + 1]
        arrived = np.append(0.0, np.maximum.accumulate(effect))
        windows = np.append(0.0, np.arange(len(effect)) + 0.5)
        at = max(1, int(np.searchsorted(arrived, share * arrived[-1])))
        found = np.interp(share * arrived[-1], arrived[at - 1 : at + 1], windows[at - 1 : at + 1])
        return float(found * self.simulator.actuator.window_s)

    @cached_property
    def sensitivities(self) -> dict[str, tuple[float, float]]:
        """For each value, what its logarithm does to the middle level and to the input's effect."""
        names = list(self.simulator.plant.nominal)
        nudges = np.vstack([np.zeros(len(names)), _NUDGE * np.eye(len(names))])
        amplitudes = np.repeat(self.amplitudes[[0, self.middle]], len(nudges))
        means = self._means(np.tile(nudges, (2, 1)), amplitudes)
        rest, driven = np.split(means[:, min(self.peak_window, means.shape[1] - 1)], 2)
        level, effect = ((v[1:] - v[0]) / _NUDGE for v in (driven, driven - rest))
        share = effect / (driven[0] - rest[0] or np.inf)
        return dict(zip(names, zip(level.tolist(), share.tolist(), strict=True), strict=True))

    @cached_property
    def traits(self) -> Traits:
        # A gain changes the effect in proportion; an exponent changes it by much more.
        found = self.sensitivities
        gains_first = sorted(
            found, key=lambda name: abs(abs(found[name][1]) - 1) - 1e-3 * found[name][1]
        )
        return Traits(
            direction=1 if self.levels[self.middle] >= self.levels[0] else -1,
            mean_delay_s=self.arrival_s(0.5),
            delay_span_s=self.arrival_s(0.95) + self.simulator.actuator.window_s,
            settling_s=(self.peak_window + 1) * self.simulator.actuator.window_s,
            lowest=float(self.curves.min()) - self.span,
            highest=float(self.curves.max()) + self.span,
            main_parameters=self.simulator.plant.main_parameters or tuple(gains_first[:4]),
        )

    def _means(self, log_factors: Array, amplitudes: Array) -> Array:
        plant, windows = self.simulator.plant, self.windows
        cultures = plant.scaled_cultures(log_factors)
        while True:
            points = (np.arange(windows * _POINTS_PER_WINDOW) + 0.5) / _POINTS_PER_WINDOW
            times_s = self.simulator.actuator.window_s * points
            try:
                _, output = self.simulator.advance(
                    cultures, plant.initial_state(cultures), amplitudes, 0.0, times_s
                )
                return np.asarray(output.reshape(len(cultures), windows, -1).mean(axis=2))
            except SolverError:  # A plant that runs away is judged by the time before it does.
                if windows == 1:
                    raise
                windows //= 2


def response_of(simulator: Simulator, windows: int = _WINDOWS) -> Response:
    """Measured once for each plant and actuator."""
    key = f"{simulator.plant.fingerprint}{simulator.actuator!r}{windows}"
    if (found := _MEASURED.get(key)) is None:
        if len(_MEASURED) > _KEPT:
            _MEASURED.clear()
        plain = replace(simulator.precise(1e-3), course=Course())
        found = _MEASURED[key] = Response(plain, min(windows, _WINDOWS))
    return found


def traits_of(simulator: Simulator) -> Traits:
    return simulator.plant.known_traits() or response_of(simulator).traits
