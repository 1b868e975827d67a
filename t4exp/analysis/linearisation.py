"""An experiment's linear model at its targets, and the reasons to doubt it."""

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
from t4exp.world.linear import (
    NEXT,
    LinearModel,
    Points,
    StateSpace,
    amplitude_sizes,
    cross_window,
    state_spaces,
)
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
    """That of the nominal plant, or of one member, whose readings rest at the constant targets."""

    experiment: Experiment
    member: int | None

    @property
    def levels(self) -> Array:
        """Each output's target, or NaN."""
        return self.experiment.channels.typical_levels

    @property
    def target(self) -> float:
        """That of a plant with one output."""
        return self.levels.item()

    @cached_property
    def equilibria(self) -> Equilibria:
        """The search for points at which the samples rest at the target."""
        return equilibria_at(self.experiment.model, self.levels)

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
        """The one that holds a plant with one input there."""
        return self.point.amplitude.item()

    @cached_property
    def state_space(self) -> StateSpace:
        """The model. Targets at which the plant cannot rest are refused."""
        model = next(iter(state_spaces(self.equilibria.simulator, self.point)), None)
        if model is None:
            raise InputError(self._refusal())
        return model

    @property
    def model(self) -> LinearModel:
        """The same for a plant with one input and one output."""
        return self.state_space.one_loop

    @cached_property
    def readings(self) -> Array:
        """Each output's target, or else the reading at which it rests."""
        simulator = self.equilibria.simulator
        point = self.point
        _, levels = cross_window(simulator, point.cultures, point.state, point.amplitude)
        resting = levels[0, NEXT] + point.cultures["sensor_bias"][0]
        return np.where(np.isnan(self.levels), resting, self.levels)

    @cached_property
    def samples(self) -> int:
        """How many of them show a response: until it has settled, or has grown."""
        radius = self.state_space.spectral_radius
        if radius >= 1:
            growth = math.log(radius) / math.log(_MOST_GROWTH)
            return 2 + round(1 / max(growth, 1 / _SAMPLES_IF_UNSETTLED))
        steps = self.state_space.step_responses(_MOST_SAMPLES)
        is_moving = np.abs(steps - self.state_space.gains) > _SETTLED * np.abs(steps).max(axis=0)
        settled = 3 + np.flatnonzero(is_moving.any(axis=(1, 2))).max(initial=0)
        return int(np.clip(settled, _FEWEST_SAMPLES, _MOST_SAMPLES))

    def points_of(self, cultures: Cultures) -> Points:
        """Return where each culture's readings, with their bias, rest at the target."""
        return self.equilibria.of_cultures(cultures, self.levels - cultures["sensor_bias"])

    def true_steps(self, share: float, index: int = 0) -> dict[float, Array]:
        """Return the plant's own readings after a step of one input up and down, for a unit.

        They are (samples, outputs) by the signed share, and lack a step with no room for it.
        """
        simulator = self.equilibria.simulator
        (held,) = self.point.amplitude
        step = amplitude_sizes(simulator.actuator, held) * (np.arange(len(held)) == index)
        shares = [own for own in (share, -share) if simulator.actuator.allows(held + own * step)]
        points = self.point.of_rows(np.zeros(1 + len(shares), int))
        amplitudes = held + np.outer([0.0, *shares], step)
        times_s = simulator.actuator.window_s * np.arange(1, self.samples)
        _, readings = simulator.advance(points.cultures, points.state, amplitudes, 0.0, times_s)
        return {
            own: np.pad((stepped - readings[0]).T / (own * step[index]), ((1, 0), (0, 0)))
            for own, stepped in zip(shares, readings[1:], strict=True)
        }

    def cautions(self) -> list[str]:
        """Return a sentence for each reason why the model may mislead."""
        found = [self._caution_of_clock(), self._caution_of_gap(), self._caution_of_others()]
        steps = self.state_space.step_responses(len(self.state_space.a) + 1)
        for index, name in enumerate(self._names):
            if not steps[..., index].any():
                found.append(f"At this point {name} has no effect on the reading.")
        if self.experiment.actuator.has_levels:
            found.append("The model takes any amplitude, and knows nothing of actuator.levels.")
        return list(filter(None, found))

    @property
    def _names(self) -> tuple[str, ...]:
        """Of the inputs, in a sentence."""
        inputs = self.experiment.plant.inputs
        return inputs if len(inputs) > 1 else ("the amplitude",)

    @property
    def _amplitudes(self) -> Array:
        return self.equilibria.nominal.amplitude

    def text_of(self, amplitudes: Array, digits: int = 4) -> str:
        """Return an amplitude of each input in words."""
        plant = self.experiment.plant
        if len(plant.inputs) == 1:
            return f"{amplitudes[0]:.{digits}g}"
        named = [f"{plant.inputs[k]} {amplitudes[k]:.{digits}g}" for k in plant.listed_inputs]
        return " with ".join(named)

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

        gaps = np.nan_to_num(np.abs(output(running) - output(stopped)))[0].max(axis=1)
        shares = gaps / [own.scales.output_span for own in experiment.of_outputs]
        if shares.max() <= _CLOCK_MATTERS:
            return ""
        worst = experiment.of_outputs[shares.argmax()]
        return (
            "The plant depends on time, and the model is that of its clock stopped at hour 0."
            f" Under the same amplitude, the running clock moves {worst.plant.label}"
            f" by up to {gaps[shares.argmax()]:.3g} within {experiment.horizon_h:g} h."
        )

    def _caution_of_gap(self) -> str:
        linear = self.state_space.step_responses(self.samples)
        sizes = amplitude_sizes(self.experiment.actuator, self.point.amplitude[0])
        tolerated = _TOLERATED_GAP * np.abs(linear * sizes).max(axis=(0, 2))  # for each output
        for index, name in enumerate(self._names):
            true = np.array(list(self.true_steps(_CHECK_STEP, index).values()))
            gaps = sizes[index] * np.abs(true - linear[..., index]).max(axis=(0, 1))
            if not (gaps <= tolerated).all():
                return (
                    f"The plant's own answer to a step of {_CHECK_STEP:.1%} in {name} is not the"
                    " model's. A switch, an event or a turn of its curve lies at this point."
                )
        return ""

    def _caution_of_others(self) -> str:
        experiment = self.experiment
        own = self.text_of(self.point.amplitude[0])
        if len(experiment.plant.inputs) > len(experiment.of_targets):
            return (
                "There are more inputs than targets, so many amplitudes hold these. The model is"
                f" that at {own}; choose another with a target for a further output."
            )
        if len(self._amplitudes) < 2:
            return ""
        amplitudes = first_few(map(self.text_of, self._amplitudes), _MOST_NAMED)
        return (
            f"The nominal plant has several equilibria at {experiment.schedule}, under the"
            f" amplitudes {amplitudes}. The model is that at {own}; choose another with"
            " actuator.amplitude_min and amplitude_max, or with plant.initial."
        )

    def _refusal(self) -> str:
        plant = self.experiment.plant
        whose = "the plant" if self.member is None else f"member {self.member}"
        if not plant.is_one_loop:
            return (
                f"setpoint={self.experiment.schedule}: no amplitudes within the ranges were found"
                f" under which {whose} rests at all of these, so it has no linear model there"
            )
        lowest, highest = self.experiment.actuator.amplitude_range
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
