"""Runs any controller: feeds it samples, checks its answers and enforces the actuator's bounds."""

import copy
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from t4exp.control.base import Context, Controller, Sample, needs_true_state, takes_channels
from t4exp.control.edges import AnswerError, Pairing, edge_for
from t4exp.control.safety.settings import Supervision
from t4exp.control.safety.supervisor import Supervisor
from t4exp.errors import ControllerError, T4expError, one_line
from t4exp.plants.base import Plant
from t4exp.settings import Array, Columns
from t4exp.world.steady import starting_levels

_OWN_COLUMNS = ("time_h", "setpoint", "output_true", "output_raw", "amplitude")
_OUTPUTS = ("true", "raw", "measured", "estimate", "estimate_low", "estimate_high")


def output_columns(plant: Plant) -> dict[str, str]:
    """Return the name that each column of the output has in this plant's files."""
    return {f"output_{kind}": f"{plant.column}_{kind}" for kind in _OUTPUTS}


def _own_columns(plant: Plant) -> set[str]:
    """Those that the loop itself writes."""
    names = set(_OWN_COLUMNS)
    if len(plant.outputs) > 1:
        names |= {
            f"{name}_{kind}" for name in plant.outputs for kind in ("setpoint", "true", "raw")
        }
    if len(plant.inputs) > 1:
        names |= {f"amplitude_{name}" for name in plant.inputs}
    return names


class Driver:
    """One copy of a controller, and its latest sample's index, hour and amplitudes.

    Readings are (members, outputs), and amplitudes (members, inputs). Any supervisor sees both
    before the controller and the actuator do.
    """

    def __init__(
        self,
        controller: Controller,
        name: str,
        context: Context,
        pairing: Pairing,
        supervision: Supervision | None = None,
    ) -> None:
        self.name = name
        self.context = context
        self.index = 0
        self.time_h = 0.0
        self.amplitude = np.zeros((context.size, len(context.inputs)))
        self.held_reading = np.tile(starting_levels(context.simulator), (context.size, 1))
        self._reserved = _own_columns(context.plant)
        self._edge = edge_for(controller, context, pairing)
        self._general_names = {own: name for name, own in output_columns(context.plant).items()}
        with self._blame():
            self.controller = copy.deepcopy(controller)
            self.controller.start(self._edge.context)
        self.supervisor = None
        if supervision:
            is_paired = np.arange(len(context.inputs)) == pairing.pair.input
            driven = is_paired | takes_channels(controller)
            self.supervisor = Supervisor(supervision, context, self.controller, driven)
            self._reserved |= self.supervisor.columns().keys()

    def sample(
        self,
        time_h: float,
        reading: Array,
        replicates: int = 1,
        true_state: Array | None = None,
        reading_age_h: float = 0.0,
        hold_h: float = 0.0,
        medium_changed: bool = False,
        blank: Array | None = None,
        samples_to_go: int = 0,
    ) -> Sample:
        """Return what the controller is shown: copies, so that it cannot change the record."""
        shown_state = None
        if true_state is not None and needs_true_state(self.controller):
            shown_state = true_state.copy()
        return Sample(
            index=self.index,
            time_h=time_h,
            elapsed_h=time_h - self.time_h,
            setpoint=np.ravel(self.context.schedule.at(time_h)),
            reading=reading.copy(),
            replicates=replicates,
            last_amplitude=self.amplitude.copy(),
            true_state=shown_state,
            reading_age_h=reading_age_h,
            hold_h=hold_h,
            medium_changed=medium_changed,
            blank=None if blank is None else blank.copy(),
            samples_to_go=samples_to_go,
        )

    def step(self, sample: Sample) -> Columns:
        """Decide the next amplitudes. Return this sample's results, each with a row a member."""
        self.time_h = sample.time_h
        raw = sample.reading.copy()
        if self.supervisor:
            sample = self.supervisor.screened(sample)
        reading = sample.reading.copy()
        with self._blame():
            answer = self.controller.step(self._edge.shown(sample))
            if answer is None:
                raise self._error("returned None, not an amplitude")
            amplitude = self._edge.amplitudes(answer)
            columns = self._controllers_columns()
        self._check(amplitude, columns, reading)

        self.index += 1
        self.amplitude = self.context.actuator.given(amplitude)
        if self.supervisor:
            self.amplitude = self.supervisor.allowed(self.amplitude, sample)
            columns |= self.supervisor.columns()
        self.held_reading = np.where(np.isnan(reading), self.held_reading, reading)
        measured = self.held_reading.copy()
        for name in columns.keys() & self._edge.measured_columns:
            measured[:, self._edge.measured_columns[name]] = columns.pop(name)
        row = {"output_raw": raw, "output_measured": measured, "amplitude": self.amplitude}
        return row | columns

    def _controllers_columns(self) -> Columns:
        if not hasattr(self.controller, "columns"):
            return {}
        return {
            self._general_names.get(name, name): self._edge.column(value)
            for name, value in self.controller.columns().items()
        }

    def _check(self, amplitude: Array, columns: Columns, reading: Array) -> None:
        if not np.isfinite(amplitude).all():
            hint = " (a missing reading is NaN)" if np.isnan(reading).any() else ""
            raise self._error(f"returned NaN or infinity{hint}")
        reserved = columns.keys() & self._reserved
        if reserved:
            name = min(reserved).replace("output", self.context.plant.column)
            raise self._error(f"gave a column the reserved name {name}")

    def _error(self, what: str) -> ControllerError:
        return ControllerError(f"controller {self.name}, at hour {self.time_h:g}, {what}")

    @contextmanager
    def _blame(self) -> Iterator[None]:
        """Turn whatever the controller raises into one line that names it and the hour."""
        try:
            yield
        except T4expError:
            raise
        except AnswerError as error:
            raise self._error(str(error)) from error
        except (Exception, SystemExit) as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{Path(frame.filename).name}, line {frame.lineno}"
            what = f"raised {type(error).__name__}: {one_line(error)} ({place})"
            raise self._error(what) from error
