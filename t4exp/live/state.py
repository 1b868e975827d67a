"""All that a live run remembers. It follows from the journal, and a checkpoint only saves time."""

import pickle
from pathlib import Path
from typing import Self

import numpy as np

from t4exp import __version__
from t4exp.control.safety.findings import Finding
from t4exp.live.clock import Stamp
from t4exp.live.devices.simulated import Emulator
from t4exp.live.journal import Event, Journal
from t4exp.live.plate import Plate
from t4exp.settings import Array, Columns

_CHECKPOINT = ".checkpoint"
OF_OUTPUTS = (
    "output_measured",
    "output_estimate",
    "output_estimate_low",
    "output_estimate_high",
    "sensor_state",
)


class State:
    """`step` is the next sample to decide, and `reading` its readings once the journal has them."""

    def __init__(self, plate: Plate, emulator: Emulator | None) -> None:
        self.plate = plate
        self.emulator = emulator
        self.step = 0
        self.reading: Array | None = None
        self.has_read = False  # any number at all
        self.standing: Event | None = None  # the latest decision that was sent
        self.stamp: Stamp | None = None  # the latest
        self.delivered = plate.nothing_delivered()
        self._drivers = [own.experiment.driver(plate.members[own.rows]) for own in plate.groups]

    def note(self, event: Event) -> None:
        """Take in an event that has just been written."""
        self.delivered.note(event)
        self.stamp = event.get("clock", self.stamp)
        if event["event"] == "reading":
            self.reading = self.plate.readings.array(event["reading"])
            self.has_read |= bool(np.isfinite(self.reading).any())
        elif event["event"] == "decision":
            self.step = event["step"] + 1
            self.reading = None
            self.standing = self.standing if event["amplitude"] is None else event

    def decide(self, samples_to_go: int) -> Columns:
        """Return the amplitudes for the next sample and its estimates, with a row for each culture.

        Only the last of several samples that are gone through at once needs a plan.
        """
        plate = self.plate
        time_h = float(plate.times_h[self.step])
        applied = self.delivered.over(self.delivered.taken(time_h), time_h)
        reading = np.full(plate.readings.shape, np.nan) if self.reading is None else self.reading
        parts = []
        for (experiment, rows), driver in zip(plate.groups, self._drivers, strict=True):
            driver.amplitude = applied[rows]
            sample = driver.sample(
                time_h,
                reading[rows],
                replicates=max(int(plate.assays[self.step]), 1),
                reading_age_h=plate.delay_windows * experiment.window_h,
                samples_to_go=samples_to_go,
            )
            row = driver.step(sample)
            assert driver.supervisor
            parts.append(row | driver.supervisor.belief.columns())
        places = np.argsort(np.concatenate([group.rows for group in plate.groups]))
        names = ("amplitude", "is_overruled", *OF_OUTPUTS)
        return {name: np.concatenate([part[name] for part in parts])[places] for name in names}

    def findings(self, row: int) -> list[Finding]:
        """Return what the supervisor finds of one culture's sensors."""
        groups = zip(self.plate.groups, self._drivers, strict=True)
        rows, driver = next((rows, driver) for (_, rows), driver in groups if row in rows)
        assert driver.supervisor
        return driver.supervisor.findings(rows.tolist().index(row))

    def caught_up(self, journal: Journal) -> Self:
        """Return the state after the whole journal. This one must be that before any event."""
        state, from_byte = self._checkpoint_of(journal) or (self, 0)
        for event in journal.events(from_byte):
            if event["event"] == "decision":
                state.decide(event["samples_to_go"])
            state.note(event)
            if state.emulator:
                state.emulator.repeat(event)
        return state

    def save(self, journal: Journal) -> None:
        """Write a checkpoint. It raises whatever pickle does, for a user's controller."""
        path = _checkpoint_path(journal)
        draft = path.with_suffix(".tmp")
        with draft.open("wb") as file:
            pickle.dump((_signature(journal), journal.size), file)
            pickle.dump(self, file, pickle.HIGHEST_PROTOCOL)
        draft.replace(path)

    def _checkpoint_of(self, journal: Journal) -> tuple[Self, int] | None:
        try:
            with _checkpoint_path(journal).open("rb") as file:
                signature, size = pickle.load(file)
                if signature == _signature(journal) and size <= journal.size:
                    return pickle.load(file), size
        except Exception:  # Whatever is wrong with it, the journal has it all.
            pass
        forget_checkpoint(journal)
        return None


def forget_checkpoint(journal: Journal) -> None:
    """Delete it, if there is one."""
    _checkpoint_path(journal).unlink(missing_ok=True)


def _checkpoint_path(journal: Journal) -> Path:
    return journal.path.with_name(_CHECKPOINT)


def _signature(journal: Journal) -> tuple[str, str]:
    return __version__, (journal.start() or {})["id"]
