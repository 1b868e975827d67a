"""An experiment's linear model at its target, and the reasons to doubt it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from t4exp.errors import InputError
from t4exp.plants.culture import Cultures
from t4exp.plants.solvers import tolerant
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.wording import first_few
from t4exp.world.equilibrium import APPROACH_WINDOWS, Equilibria, equilibria_at
from t4exp.world.linear import LinearModel, Points, amplitude_sizes, linear_models
from t4exp.world.simulator import Simulator
from t4exp.world.steady import starting_state

_FEWEST_SAMPLES = 10  # of a response
_MOST_SAMPLES = 1000
_SAMPLES_IF_UNSETTLED = 24
_MOST_GROWTH = 10.0  # of an unstable plant's response, within those
_SETTLED = 5e-3  # of the step response
_CHECK_STEP = 1e-3  # of the amplitude
_TOLERATED_GAP = 0.05  # between the plant's answer to that and the model's
_CLOCK_MATTERS = 1e-3  # of the output's span
_MOST_NAMED = 3


@dataclass(frozen=True)
class Linearisation:
    """That of the nominal plant, or of one member, whose readings rest at the target."""

    experiment: Experiment
    target: float
    member: int | None

    @cached_property
    def equilibria(self) -> Equilibria:
        """The search for points at which the samples rest at the target."""
        return equilibria_at(self.experiment.model, self.target)

    @cached_property
    def culture(self) -> Cultures:
        """The one that the model is of."""
        if self.member is None:
            return self.experiment.plant.cultures()
        return self.experiment.cultures(np.array([self.member]))

    @cached_property
    def point(self) -> Points:
        """Its equilibrium."""
        if not self.experiment.plant.has_input:
            raise InputError("plant: a linear model needs plant.input")
        if self.member is None:
            return self.equilibria.nominal.of_rows(np.arange(len(self._amplitudes))[:1])
        return self.points_of(self.culture)

    @property
    def amplitude(self) -> float:
        """The one that holds it there."""
        return self.point.amplitude.item()

    @cached_property
    def model(self) -> LinearModel:
        """The model. A target at which the plant cannot rest is refused."""
        model = next(iter(linear_models(self.equilibria.simulator, self.point)), None)
        if model is None:
            raise InputError(self._refusal())
        return model

    @cached_property
    def samples(self) -> int:
        """How many of them show a response: until it has settled, or has grown."""
        radius = self.model.spectral_radius
        if radius >= 1:
            growth = math.log(radius) / math.log(_MOST_GROWTH)
            return 2 + round(1 / max(growth, 1 / _SAMPLES_IF_UNSETTLED))
        step = np.cumsum(self.model.impulse_response(_MOST_SAMPLES))
        is_moving = np.abs(step - self.model.gain) > _SETTLED * np.abs(step).max()
        settled = 3 + np.flatnonzero(is_moving).max(initial=0)
        return int(np.clip(settled, _FEWEST_SAMPLES, _MOST_SAMPLES))

    def points_of(self, cultures: Cultures) -> Points:
        """Return where each culture's readings, with their bias, rest at the target."""
        return self.equilibria.of_cultures(cultures, self.target - cultures["sensor_bias"])

    def true_steps(self, share: float) -> dict[float, Array]:
        """Return the plant's own readings after a step of this share up and down, for a unit.

        They are by the signed share, and lack a step for which the actuator has no room.
        """
        simulator = self.equilibria.simulator
        (size,) = amplitude_sizes(simulator.actuator, self.point.amplitude[0])
        shares = [
            own for own in (share, -share) if simulator.actuator.allows(self.amplitude + own * size)
        ]
        steps = size * np.array([0.0, *shares])
        points = self.point.of_rows(np.zeros(len(steps), int))
        times_s = simulator.actuator.window_s * np.arange(1, self.samples)
        _, readings = simulator.one_loop.advance(
            points.cultures, points.state, self.amplitude + steps, 0.0, times_s
        )
        effects = (readings[1:] - readings[0]) / steps[1:, None]
        return dict(zip(shares, np.pad(effects, ((0, 0), (1, 0))), strict=True))

    def cautions(self) -> list[str]:
        """Return a sentence for each reason why the model may mislead."""
        found = [self._caution_of_clock(), self._caution_of_gap(), self._caution_of_others()]
        if not self.model.impulse_response(len(self.model.a) + 1).any():
            found.append("At this point the amplitude has no effect on the reading.")
        return list(filter(None, found))

    @property
    def _amplitudes(self) -> Array:
        return self.equilibria.nominal.amplitude[:, 0]

    @property
    def _has_clock(self) -> bool:
        return self.equilibria.simulator.plant is not self.experiment.plant

    def _caution_of_clock(self) -> str:
        if not self._has_clock:
            return ""
        experiment = self.experiment
        running = replace(experiment.model, solver=tolerant(experiment.predictor))
        stopped = replace(running, plant=self.equilibria.simulator.plant)
        state = starting_state(experiment.model, self.culture)
        times_s = experiment.trajectory_times_s[1:]
        amplitude = self.point.amplitude

        def output(simulator: Simulator) -> Array:
            return simulator.advance(self.culture, state, amplitude, 0.0, times_s)[1]

        gap = np.nan_to_num(np.abs(output(running) - output(stopped))).max()
        if gap <= _CLOCK_MATTERS * experiment.scales.output_span:
            return ""
        return (
            "The plant depends on time, and the model is that of its clock stopped at hour 0."
            f" Under the same amplitude, the running clock moves {experiment.plant.label}"
            f" by up to {gap:.3g} within {experiment.horizon_h:g} h."
        )

    def _caution_of_gap(self) -> str:
        linear = np.cumsum(self.model.impulse_response(self.samples))
        true = np.array(list(self.true_steps(_CHECK_STEP).values()))
        gap = np.abs(true - linear).max()
        if gap <= _TOLERATED_GAP * np.abs(linear).max():
            return ""
        return (
            f"The plant's own answer to a step of {_CHECK_STEP:.1%} in the amplitude is not the"
            " model's. A switch, an event or a turn of its curve lies at this point."
        )

    def _caution_of_others(self) -> str:
        if len(self._amplitudes) < 2:
            return ""
        amplitudes = first_few((f"{own:.4g}" for own in self._amplitudes), _MOST_NAMED)
        return (
            f"The nominal plant has several equilibria at {self.target:g}, under the amplitudes"
            f" {amplitudes}. The model is that at {self.amplitude:.4g}; choose another with"
            " actuator.amplitude_min and amplitude_max, or with plant.initial."
        )

    def _refusal(self) -> str:
        plant = self.experiment.plant
        lowest, highest = self.experiment.actuator.amplitude_range
        whose = "the plant" if self.member is None else f"member {self.member}"
        text = (
            f"setpoint={self.target:g}: no amplitude from {lowest:g} to {highest:g} was found"
            f" under which {whose} rests there, so it has no linear model there"
        )
        if self._has_clock:
            text += " (its clock is stopped at hour 0)"
        levels = self.equilibria.last_levels
        if not np.isfinite(levels).any():
            return text
        return (
            f"{text}; in {APPROACH_WINDOWS} windows, constant amplitudes bring the nominal"
            f" {plant.label} to between {np.nanmin(levels):.4g} and {np.nanmax(levels):.4g}"
        )
