"""How a plant's inputs and outputs belong together, and where they hold the targets.

Scales are those of one loop. So each channel takes them from the pair that it forms with the
channel of the other kind that it is most closely tied to, with all further inputs held.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from t4exp.plants.base import Plant
from t4exp.settings import Array, Indices, Pair, of_channel, plain
from t4exp.world.actuator import Actuator
from t4exp.world.equilibrium import Equilibria
from t4exp.world.linear import MEAN
from t4exp.world.pair import PairPlant
from t4exp.world.response import Response, window_means_under
from t4exp.world.scales import PROBE, Scales, probed_windows, scales_of
from t4exp.world.schedule import Schedule, Staircase
from t4exp.world.simulator import Simulator
from t4exp.world.steady import starting_level, starting_levels
from t4exp.world.survey import tried_amplitudes

_SHARES = np.linspace(0, 1, 9) ** 2  # of an input's range
_STAY_SHARE = 0.25  # of the windows, for which the outputs should stay near their targets
_NARROWINGS = 0.5 ** np.arange(1, 6)  # of the ranges, in the search for constant amplitudes
_NEAR = 0.03  # of the outputs' sizes, summed
_FAR = 10.0  # times an output's size; beyond that, it is all one how far it has run away
_LEAST_COUPLING = 1e-4  # of an output's reach
_KEPT: dict[tuple, "Channels"] = {}
_MOST_KEPT = 64


class Loop(NamedTuple):
    """One pair of channels. An output with no target has the level at which it rests."""

    pair: Pair
    plant: Plant
    actuator: Actuator
    schedule: Schedule
    scales: Scales

    @property
    def drive(self) -> int:
        """The side to which a stronger input drives the output: 1 is up."""
        return self.scales.direction * (1 if self.actuator.strongest_amplitude > 0 else -1)


@dataclass(frozen=True)
class Channels:
    """Of the nominal plant. Each thing is measured when it is first needed."""

    plant: Plant
    actuator: Actuator
    schedule: Schedule
    horizon_h: float
    _equilibria: dict[tuple[bytes, bool], Equilibria] = field(default_factory=dict, compare=False)

    @cached_property
    def targets(self) -> list[Schedule | None]:
        """That of each output, if it has one."""
        return [self.schedule.of_output(index) for index in range(len(self.plant.outputs))]

    @cached_property
    def aimed(self) -> Indices:
        """The outputs that have a target."""
        return np.flatnonzero([target is not None for target in self.targets])

    @cached_property
    def typical_levels(self) -> Array:
        """A usual target of each output, or NaN."""
        return np.array([own.targets[0] if own else np.nan for own in self.targets])

    @cached_property
    def of_outputs(self) -> list[Loop]:
        """Each output with the input that moves it most."""
        if self.plant.is_one_loop:
            return [self.loop(Pair())]
        inputs = self._effects.argmax(axis=0).tolist()
        return [self.loop(Pair(own, output)) for output, own in enumerate(inputs)]

    @cached_property
    def of_inputs(self) -> list[Loop]:
        """Each input with the output that it moves most, among those with a target."""
        if self.plant.is_one_loop:
            return self.of_outputs
        outputs = self.aimed[self._effects[:, self.aimed].argmax(axis=1)].tolist()
        return [self.loop(Pair(own, output)) for own, output in enumerate(outputs)]

    @cached_property
    def delay_span_s(self) -> float:
        """The time in which nearly all of each input's effect on the targets arrives."""
        loops = [*self.of_inputs, *(self.of_outputs[index] for index in self.aimed)]
        return max(loop.scales.delay_span_s for loop in loops)

    @cached_property
    def holding(self) -> Array:
        """The operating point: amplitudes that hold the usual targets, or else come nearest."""
        if self.plant.is_one_loop:
            return self.of_outputs[0].scales.holding_amplitudes[:1]
        found = self.equilibria(self.typical_levels).nominal.amplitude
        return found[0] if len(found) else self._nearest_constant

    @cached_property
    def holds_targets(self) -> bool:
        """Whether the operating point does hold all of the usual targets, or passes near them."""
        if len(self.equilibria(self.typical_levels).nominal.amplitude):
            return True
        return bool(self._distances(self._curves(self.holding[None]))[0] < _NEAR)

    @cached_property
    def start(self) -> Array:
        """Each output's level at hour 0."""
        return starting_levels(self._simulator.precise())

    def equilibria(self, levels: Array, is_patient: bool = True) -> Equilibria:
        """Return the search for points at which the windows' means rest at these levels.

        If it is patient, it lets a slow plant settle first where it finds none otherwise.
        """
        key = (levels.tobytes(), is_patient)
        if key not in self._equilibria:
            found = Equilibria(self._simulator.precise(), levels, MEAN)
            if is_patient:
                found = self.equilibria(levels, is_patient=False).or_patient()
            self._equilibria[key] = found
        return self._equilibria[key]

    def may_be_unstable(self, levels: Array) -> bool:
        """Return False if it is plain without any search that the plant settles there."""
        if self.plant.scales.settles_monotonically:
            return False
        return not self.plant.is_one_loop or not self.of_outputs[0].scales.response.settles_at(
            levels.item()
        )

    def weights(self, declared: float | None) -> Array:
        """Return what each output's error counts beside the others': one over its scale.

        That is the declared one, or else the largest size of its target. In place of 0 it is the
        size of its start, or its span. A lone output's error counts as it is.
        """
        if len(self.targets) == 1:
            return np.ones(1)
        scales = []
        for output, loop in enumerate(self.of_outputs):
            target = self.targets[output]
            size = of_channel(declared, output) or (target and np.abs(target.targets).max())
            scales.append(size or abs(self.start[output]) or loop.scales.output_span)
        return 1 / np.array(scales)

    def loop(self, pair: Pair, held: Array | None = None) -> Loop:
        """Return a pair whose other inputs are `held`, by default at the operating point."""
        plant = self.plant
        actuator = self.actuator
        schedule = self.targets[pair.output]
        if not plant.is_one_loop:
            found: dict[str, Any] = {}
            if held is None:  # Alone, an input could not find its part in an unstable point.
                held = self.holding
                found["typical_amplitude"] = float(actuator.given(held)[pair.input])
            found |= self._if_kept_at_zero(pair.output)
            plant = PairPlant.of(self._simulator, pair, held, self._survey[:, pair.output])
            actuator = actuator.of_pair(pair)
            plant = plant.model_copy(
                update={"found_scales": found | self._if_unstable(plant, actuator)}
            )
        if schedule is None:
            schedule = Staircase((0.0,), (plain(self._resting_levels[pair.output]),))
        scales = scales_of(plant, actuator, schedule, self.horizon_h)
        return Loop(pair, plant, actuator, schedule, scales)

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.plant, self.actuator, PROBE)

    def _if_kept_at_zero(self, output: int) -> dict[str, float]:
        """Its target gives no size. So it takes how far it moves as an input serves another."""
        sizes = np.array([np.abs(own.targets).max() if own else 0.0 for own in self.targets])
        if not self.targets[output] or sizes[output] or self.start[output] or not sizes.any():
            return {}
        moved = self._movements.mean(axis=-1)
        served = np.flatnonzero(sizes * moved.max(axis=0))
        inputs = moved[:, served].argmax(axis=0)
        size = (sizes[served] * moved[inputs, output] / moved[inputs, served]).max(initial=0.0)
        reach = self._sizes[output]
        if not _LEAST_COUPLING * reach < size < reach:
            return {}
        return {"output_span": float(size), "early_reach": float(size)}

    def _if_unstable(self, plant: PairPlant, actuator: Actuator) -> dict[str, Any]:
        """From the start, the least change would tip such a plant, and all would seem to matter.

        So parameters are tried at the operating point, for as long as a deviation takes to double.
        """
        equilibria = self.equilibria(self.typical_levels)
        radius = equilibria.model.spectral_radius if equilibria.model else 0.0
        if radius <= 2 ** (1 / probed_windows(plant, actuator, self.horizon_h)):
            return {}
        resting = plant.model_copy(update={"start": equilibria.nominal.state[0]})
        simulator = Simulator(resting, actuator, PROBE)
        windows = math.ceil(math.log(2) / math.log(radius))
        response = Response(simulator, (starting_level(simulator),), windows)
        scales = Scales(resting, response, float(actuator.longest_way), actuator.window_min)
        return {
            name: getattr(scales, name) for name in ("main_parameters", "parameter_sensitivity")
        }

    def _curves(self, amplitudes: Array) -> Array:
        windows = probed_windows(self.plant, self.actuator, self.horizon_h)
        if not self.plant.has_input:
            amplitudes = amplitudes[:1]
        return window_means_under(self._simulator, amplitudes, windows)

    @cached_property
    def _survey(self) -> Array:
        return self._curves(tried_amplitudes(self._simulator, _SHARES))

    @cached_property
    def _resting_levels(self) -> Array:
        return np.median(self._curves(self.holding[None])[0], axis=1)

    @cached_property
    def _sizes(self) -> Array:
        """Of each output: how far the inputs move it, but not far beyond its own levels."""
        reach = np.ptp(self._survey, axis=0).max(axis=1)
        level = np.fmax(np.abs(self.typical_levels), np.abs(self.start))
        sizes = np.where(level > 0, np.minimum(reach, 2 * level), reach)
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def _movements(self) -> Array:
        """How far each input alone moves each output: (inputs, outputs, windows)."""
        movements = []
        for index in range(len(self.plant.inputs)):
            line = self.actuator.of_pair(Pair(input=index)).spread(_SHARES)
            amplitudes = np.tile(self.holding, (len(line), 1))
            amplitudes[:, index] = line
            movements.append(np.ptp(self._curves(amplitudes), axis=0))
        return np.array(movements)

    @cached_property
    def _effects(self) -> Array:
        """The same on average, in each output's size: (inputs, outputs)."""
        effects = np.log1p(self._movements / self._sizes[:, None]).mean(axis=-1)
        return np.round(effects, 6)  # so that rounding settles no tie

    @cached_property
    def _nearest_constant(self) -> Array:
        """The best of the survey, improved in ever narrower surveys around it."""
        survey = tried_amplitudes(self._simulator, _SHARES)
        best = survey[self._distances(self._survey).argmin()]
        around = survey - (survey.min(axis=0) + survey.max(axis=0)) / 2
        for narrowing in _NARROWINGS:
            tried = np.vstack([best, self.actuator.clip(best + narrowing * around)])
            best = tried[self._distances(self._curves(tried)).argmin()]
        return best

    def _distances(self, curves: Array) -> Array:
        """From the usual targets, in the stretch of windows in which each output is nearest."""
        errors = np.abs(curves - self.typical_levels[:, None]) / self._sizes[:, None]
        sums = np.cumsum(np.minimum(errors[:, self.aimed], _FAR), axis=-1)
        stay = max(1, round(_STAY_SHARE * sums.shape[-1]))
        means = (sums[..., stay:] - sums[..., :-stay]) / stay
        return means.min(axis=-1, initial=np.inf).sum(axis=1)


def channels_of(plant: Plant, actuator: Actuator, schedule: Schedule, horizon_h: float) -> Channels:
    """Return the record, which is made once for each plant, actuator, target and horizon."""
    key = (plant.fingerprint, type(actuator), actuator.model_dump_json(), schedule, horizon_h)
    channels = _KEPT.get(key)
    if channels is None:
        if len(_KEPT) > _MOST_KEPT:
            _KEPT.clear()
        channels = Channels(plant, actuator, schedule, horizon_h)
        _KEPT[key] = channels
    return channels
