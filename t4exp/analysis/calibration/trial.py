"""The readings of some cultures, and what the model expects of them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from t4exp.errors import SolverError
from t4exp.lab.cells import ABOVE, BELOW, EXACT
from t4exp.lab.log import LabLog
from t4exp.settings import Array, Indices, Mask
from t4exp.simulation.population import in_threads
from t4exp.world.course import Course
from t4exp.world.simulator import Simulator
from t4exp.world.steady import starting_state

# The unknowns are the logarithms of factors on the plant's values and on its two scales, then the
# sensor's bias and the trend of the plant's gain.
OUTPUT_SCALE, INPUT_SCALE, BIAS, TREND = range(-4, 0)
_DIFFERENCE = 1e-3
_ROLLOUTS_AT_ONCE = 2000
_CAP_READINGS = 3


@dataclass(frozen=True)
class Trial:
    """Arrays over readings hold those of each culture in turn."""

    simulator: Simulator
    logs: Sequence[LabLog]
    gain: str  # the value on which a trend acts
    threads: int = 1

    @cached_property
    def names(self) -> tuple[str, ...]:
        return (*self.simulator.plant.nominal, "output_scale", "input_scale", "#bias", "#trend")

    @cached_property
    def values(self) -> Array:
        return np.concatenate([log.readings for log in self.logs])

    @cached_property
    def bounds(self) -> Indices:
        return np.concatenate([log.bounds for log in self.logs])

    @cached_property
    def hours(self) -> Array:
        return np.concatenate([log.times_h[log.reading_at] for log in self.logs])

    @cached_property
    def cultures(self) -> Indices:
        return np.repeat(np.arange(len(self.logs)), [len(log.readings) for log in self.logs])

    @cached_property
    def parts(self) -> list[slice]:
        edges = np.cumsum([0, *(len(log.readings) for log in self.logs)])
        return [slice(start, stop) for start, stop in pairwise(edges)]

    @cached_property
    def size(self) -> float:
        """The range of the readings, but for the most extreme."""
        return float(
            np.ptp(np.percentile(self.values, [5, 95])) or np.abs(self.values).max() or 1.0
        )

    def only(self, chosen: Mask) -> "Trial":
        logs = [
            replace(
                log,
                readings=log.readings[kept],
                reading_at=log.reading_at[kept],
                bounds=log.bounds[kept],
            )
            for log, kept in zip(self.logs, (chosen[part] for part in self.parts), strict=True)
        ]
        return replace(self, logs=logs)

    def with_caps(self) -> tuple["Trial", list[float]]:
        """A highest or lowest value that recurs as no other does ends the assay's range."""
        # A culture that rests at first, read by a coarse sensor, repeats its first value too.
        has_moved = np.concatenate(
            [np.cumsum(log.readings != log.readings[:1]) > 0 for log in self.logs]
        )
        distinct, counts = np.unique(
            self.values[(self.bounds == EXACT) & has_moved], return_counts=True
        )
        logs, caps = list(self.logs), []
        for side, order in ((ABOVE, slice(None, None, -1)), (BELOW, slice(None))):
            found = counts[order]
            if (
                len(found) > 3
                and found[0] >= _CAP_READINGS * found[1:4].max()
                and not (side * (self.values - distinct[order][0]) > 0).any()
            ):
                caps.append(cap := float(distinct[order][0]))
                logs = [
                    replace(
                        log,
                        bounds=np.where(
                            (log.readings == cap) & (log.bounds == EXACT), side, log.bounds
                        ),
                    )
                    for log in logs
                ]
        return replace(self, logs=logs), caps

    def expected(self, unknowns: Array) -> Array:
        """The readings for each row of unknowns; NaN for a row that cannot be simulated."""
        found = np.empty((len(unknowns), len(self.values)))
        size = max(1, _ROLLOUTS_AT_ONCE // len(unknowns))
        batches = [
            group[i : i + size] for group in self._groups for i in range(0, len(group), size)
        ]
        halves = np.array_split(
            np.arange(len(unknowns)), min(self.threads, 1 + len(unknowns) * len(batches[0]) // 200)
        )
        tasks = [(batch, rows) for batch in batches for rows in halves if len(rows)]
        levels = in_threads(
            lambda task: self._levels(task[0], unknowns[task[1]]), tasks, self.threads
        )
        for (batch, rows), level in zip(tasks, levels, strict=True):
            for index, own in zip(batch, level, strict=True):
                found[rows, self.parts[index]] = own[:, self.logs[index].reading_at]
        return found + unknowns[:, [BIAS]]

    def linearised(
        self, points: Array, free: Sequence[int], central: bool = False
    ) -> tuple[Array, Array]:
        """At each point: the expected readings, and their slopes (reading, free unknown)."""
        steps = np.full(len(self.names), _DIFFERENCE)
        steps[BIAS] = self.size
        steps[TREND] = _DIFFERENCE / max(log.times_h[-1] for log in self.logs)
        nudges = np.diag(steps)[list(free)]
        nudges = np.vstack([0 * steps, nudges, *[-nudges] * central])
        found = self.expected((points[:, None] + nudges).reshape(-1, len(steps))).reshape(
            len(points), len(nudges), -1
        )
        above = found[:, 1 : len(free) + 1]
        below = found[:, len(free) + 1 :] if central else found[:, :1]
        return found[:, 0], (above - below).transpose(0, 2, 1) / (steps[list(free)] * (1 + central))

    @cached_property
    def _groups(self) -> list[list[int]]:
        """Cultures with the same times are simulated together."""
        groups = defaultdict(list)
        for index, log in enumerate(self.logs):
            groups[log.times_h.tobytes(), log.medium_changes_h].append(index)
        return list(groups.values())

    def _levels(self, batch: list[int], unknowns: Array) -> Array:
        """By culture, row of unknowns and time."""
        first, rows = self.logs[batch[0]], np.tile(unknowns, (len(batch), 1))
        last = max(self.logs[index].reading_at.max(initial=0) for index in batch)
        changes_s = first.stimulation()[0]
        emptied_s = {3600 * hour for hour in first.medium_changes_h}
        amplitudes = np.array([self.logs[index].stimulation()[1] for index in batch])
        matters = (np.diff(amplitudes, prepend=np.nan) != 0).any(axis=0) | np.isin(
            changes_s, list(emptied_s)
        )
        cultures = self.simulator.plant.scaled_cultures(rows[:, :BIAS], self.names[:BIAS])
        trend = {self.gain: rows[:, TREND]} if rows[:, TREND].any() else {}
        simulator = replace(self.simulator, course=Course(trend))
        try:
            with np.errstate(all="ignore"):
                _, output = simulator.follow(
                    cultures,
                    starting_state(simulator, cultures),
                    changes_s[matters],
                    np.repeat(amplitudes[:, matters], len(unknowns), axis=0),
                    times_s=3600 * first.times_h[: last + 1],
                    emptied_s=emptied_s,
                )
        except SolverError:
            if len(unknowns) == 1:
                return np.full((len(batch), 1, last + 1), np.nan)
            return np.concatenate(
                [self._levels(batch, half) for half in np.array_split(unknowns, 2)], axis=1
            )
        return output.reshape(len(batch), len(unknowns), -1)
