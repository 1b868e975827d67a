"""What a design may choose: an amplitude for each input, in each block of windows."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from t4exp.lab.cells import EXACT
from t4exp.lab.log import LabLog
from t4exp.settings import Array, Indices, Pair, of_channel
from t4exp.units import ROUNDING_H
from t4exp.world.actuator import Actuator

# Of the way to each bound.
_SHARES = np.array([0, 1e-4, 1e-3, 0.004, 0.015, 0.04, 0.08, 0.15, 0.25, 0.4, 0.6, 0.8, 1])
_HEIGHTS = [1, 1, 1, 0.5, 0.2]
_PULSE_LENGTHS = 8
_STAIRS = 6
_RANDOM_STRETCHES = 12
_RESIDUE = 1e-14  # of the strongest amplitude: what rounding leaves of a dose that was moved
_DIGITS = 3  # of an amplitude; nobody can set more


@dataclass(frozen=True)
class Plan:
    """A schedule has the shape (blocks, inputs). Methods take any number of them."""

    actuator: Actuator
    inputs: int
    outputs: int
    assays: Indices  # how many readings each output gets at each sample
    windows_in_block: int

    @property
    def windows(self) -> int:
        """How many the experiment has."""
        return len(self.assays) - 1

    @property
    def blocks(self) -> int:
        """How many amplitudes each input has."""
        return math.ceil(self.windows / self.windows_in_block)

    @property
    def times_h(self) -> Array:
        """Those of the samples."""
        return self.actuator.window_h * np.arange(len(self.assays))

    @cached_property
    def bounds(self) -> Array:
        """The lowest and the highest amplitudes: (2, inputs)."""
        return np.array([np.full(self.inputs, own, float) for own in self.actuator.amplitude_range])

    @cached_property
    def rest(self) -> Array:
        """The schedule that gives least."""
        return self.given(np.zeros((self.blocks, self.inputs)))

    @cached_property
    def grids(self) -> list[Array]:
        """For each input, the amplitudes that are worth a first try."""
        grids = []
        for index, rest in enumerate(self.rest[0]):
            alone = replace(self, actuator=self.actuator.of_pair(Pair(input=index)), inputs=1)
            tried = [rest, *alone.given(alone.actuator.spread(_SHARES))]
            grids.append(np.unique(of_channel(self.actuator.levels, index) or tried))
        return grids

    def given(self, schedules: Array) -> Array:
        """Return the nearest that the device can give. A bolus may also be left out."""
        is_residue = np.abs(schedules) < _RESIDUE * np.abs(self.bounds).max(axis=0)
        schedules = np.where(is_residue, 0.0, schedules)
        units = 10.0 ** np.floor(np.log10(np.where(schedules == 0, 1.0, np.abs(schedules))))
        given = self.actuator.given(np.round(schedules / units, _DIGITS - 1) * units)
        return np.where((schedules == 0) & self.actuator.gives_amounts, 0.0, given)

    def by_window(self, schedules: Array) -> Array:
        """Return the amplitudes (..., windows, inputs)."""
        return np.repeat(schedules, self.windows_in_block, axis=-2)[..., : self.windows, :]

    def log_of(self, schedule: Array) -> LabLog:
        """Return the log that it would leave, with each sample once, and readings of 0."""
        read = np.flatnonzero(self.assays)
        count = self.outputs * len(read)
        return LabLog(
            times_h=self.times_h,
            amplitudes=np.vstack([self.by_window(schedule), np.zeros(self.inputs)]),
            readings=np.zeros(count),
            reading_at=np.tile(read, self.outputs),
            bounds=np.full(count, EXACT),
            output_of=np.repeat(np.arange(self.outputs), len(read)),
        )

    def step(self) -> Array:
        """Return the schedule that holds each input at its strongest."""
        return self.given(np.full_like(self.rest, self.actuator.strongest_amplitude))

    def staircase(self) -> Array:
        """Return one that climbs from the lowest amplitudes to the highest, in six even stairs."""
        stairs = np.arange(self.blocks) * _STAIRS // self.blocks
        lowest, highest = self.bounds
        return self.given(lowest + (highest - lowest) * (stairs / (_STAIRS - 1))[:, None])

    def pulses(self, period_h: float | None = None) -> Array:
        """Return schedules at the strongest for one stretch, of several lengths at each block.

        With a period, only the first block of each period in that stretch is on.
        """
        blocks = np.arange(self.blocks)
        since = blocks - blocks[:, None]
        lengths = np.unique(np.geomspace(1, self.blocks, _PULSE_LENGTHS).round())
        block_h = self.windows_in_block * self.actuator.window_h
        is_due = since % math.ceil((period_h or block_h) / block_h - ROUNDING_H) == 0
        is_on = np.concatenate([is_due & (since >= 0) & (since < length) for length in lengths])
        return np.where(np.unique(is_on, axis=0)[..., None], self.step(), self.rest)

    def random(self, generator: np.random.Generator, count: int) -> Array:
        """Return schedules of twelve even stretches, each at a uniform amplitude or level."""
        lowest, highest = self.bounds
        drawn = generator.uniform(lowest, highest, (count, _RANDOM_STRETCHES, self.inputs))
        for index in range(self.inputs):
            if of_channel(self.actuator.levels, index):
                drawn[..., index] = generator.choice(self.grids[index], drawn.shape[:2])
        return self.given(drawn[:, np.arange(self.blocks) * _RANDOM_STRETCHES // self.blocks])

    def varied(self, generator: np.random.Generator, count: int) -> Array:
        """Return schedules that wander over the grids, at different paces and heights."""
        schedules = np.empty((count, self.blocks, self.inputs))
        for schedule in schedules:
            held = generator.integers(1, max(self.blocks // 3, 1) + 1)
            for index, grid in enumerate(self.grids):
                stretches = (np.arange(self.blocks) + generator.integers(held)) // held
                schedule[:, index] = generator.choice(grid, self.blocks + 1)[stretches]
            schedule *= generator.choice(_HEIGHTS)
        return self.given(schedules)
