"""Runs any controller: feeds it samples, checks its answers and enforces the actuator's bounds."""

import copy
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from t4exp.control.base import Context, Controller, Sample, needs_true_state
from t4exp.errors import ControllerError, T4expError, one_line
from t4exp.settings import Array, Columns

_OWN_COLUMNS = ("time_h", "setpoint", "t4_true", "t4_raw", "amplitude")


class Driver:
    def __init__(self, controller: Controller, name: str, context: Context) -> None:
        self.name, self.context = name, context
        self.index, self.time_h = 0, 0.0
        self.amplitude = np.zeros(context.size)
        self.held_reading = np.full(context.size, context.plant.initial_level)
        with self._blame():
            self.controller = copy.deepcopy(controller)
            self.controller.start(context)

    def sample(
        self, time_h: float, reading: Array, replicates: int, true_state: Array | None = None
    ) -> Sample:
        """What the controller is shown: copies, so that it cannot change the record."""
        may_see = true_state is not None and needs_true_state(self.controller)
        return Sample(
            self.index, time_h, time_h - self.time_h, float(self.context.schedule.at(time_h)),
            reading.copy(), replicates, self.amplitude.copy(),
            np.array(true_state) if may_see else None,
        )  # fmt: skip

    def step(
        self, time_h: float, reading: Array, replicates: int = 1, true_state: Array | None = None
    ) -> Columns:
        """Decide the next amplitude, and return this sample's row of results."""
        sample = self.sample(time_h, reading, replicates, true_state)
        self.time_h = time_h
        with self._blame():
            answer = self.controller.step(sample)
            if answer is None:
                raise self._error("returned None, not an amplitude")
            amplitude = self._per_member(answer)
            extra: dict[str, object] = getattr(self.controller, "columns", dict)()
            columns = {name: self._per_member(value) for name, value in extra.items()}
        if not np.isfinite(amplitude).all():
            hint = " (a missing reading is NaN)" if np.isnan(reading).any() else ""
            raise self._error(f"returned NaN or infinity{hint}")
        if taken := columns.keys() & _OWN_COLUMNS:
            raise self._error(f"gave a column the reserved name {min(taken)}")

        self.index += 1
        self.amplitude = self.context.actuator.clip(amplitude)
        self.held_reading = np.where(np.isnan(reading), self.held_reading, reading)
        row = {"t4_raw": reading, "t4_measured": self.held_reading, "amplitude": self.amplitude}
        return row | columns

    def _per_member(self, value: object) -> Array:
        given = np.asarray(value, dtype=float)
        if given.shape not in ((), (self.context.size,)):
            raise self._error(f"returned shape {given.shape} for {self.context.size} member(s)")
        return np.full(self.context.size, given)

    def _error(self, what: str) -> ControllerError:
        return ControllerError(f"controller {self.name}, at hour {self.time_h:g}, {what}")

    @contextmanager
    def _blame(self) -> Iterator[None]:
        try:
            yield
        except T4expError:
            raise
        except (Exception, SystemExit) as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{Path(frame.filename).name}, line {frame.lineno}"
            what = f"raised {type(error).__name__}: {one_line(error)} ({place})"
            raise self._error(what) from error
