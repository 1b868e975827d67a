"""study=live: run the loop against a device, by the clock."""

import signal
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Annotated, Any, ClassVar, cast

import numpy as np
from pydantic import Field

from t4exp.config.overrides import literal
from t4exp.errors import SIGNAL_STATUS, InputError, T4expError, one_line
from t4exp.lab.log import MAX_CULTURES
from t4exp.lab.stepper import require_steerable
from t4exp.live.clock import Clock, PatientClock
from t4exp.live.devices.base import Setup, ShippedDevice
from t4exp.live.devices.files import Files
from t4exp.live.devices.simulated import Emulator
from t4exp.live.history import history_of
from t4exp.live.journal import Event, Journal
from t4exp.live.link import described
from t4exp.live.loop import Loop
from t4exp.live.plate import Group, Plate
from t4exp.live.signals import signals_held
from t4exp.live.state import State, forget_checkpoint
from t4exp.live.values import Name, cultures_in
from t4exp.output import record
from t4exp.output.feed import Feed
from t4exp.output.outcome import Outcome
from t4exp.output.printer import Printer
from t4exp.output.tracking import Record, tracking_of
from t4exp.settings import Columns, Number, Positive
from t4exp.studies.base import Job, Study
from t4exp.studies.parts.advice_targets import with_bias_once
from t4exp.studies.parts.live_device import first_answer_of, is_simulated, linked, shipped_device
from t4exp.studies.parts.live_identity import identity_of, require_unchanged
from t4exp.studies.parts.live_results import live_outcome
from t4exp.studies.parts.live_view import View
from t4exp.units import MINUTES_PER_HOUR
from t4exp.wording import first_few
from t4exp.world.constraints import BOUND_NAMES

_NOT_SAFE = "THE DEVICE MAY NOT HAVE TAKEN THE SAFE AMPLITUDE: switch it off by hand."
_MOST_NAMED = 12
_TIMEOUT_WINDOWS = 0.4
_TIMEOUT_RANGE_S = (0.05, 60.0)


class Live(Study):
    """conf/study/live.yaml explains each key."""

    speedup: Annotated[Number, Field(gt=0, le=1e12)]
    cultures: (
        Annotated[list[Name] | dict[Name, Any], Field(min_length=1, max_length=MAX_CULTURES)] | None
    )
    timeout_s: Positive | None
    watchdog_min: Positive | None

    takes_channels: ClassVar[bool] = True
    doses_real_cultures: ClassVar[bool] = True
    drives_a_device: ClassVar[bool] = True
    unused_keys: ClassVar[tuple[str, ...]] = ("study.timeout_s",)

    def check(self, job: Job) -> None:
        require_steerable(job.supervised)
        job.experiment.required_pairing()
        self._refuse_what_has_no_effect(job)
        self._plate(job, self._declared_cultures(job))
        shipped = shipped_device(job)
        if isinstance(shipped, ShippedDevice):
            shipped.check(self._setup(job, self._declared_cultures(job), False, job.warn))
        journal = _journal(job)
        start = journal.start()
        if start:
            with journal.locked():
                require_unchanged(job, journal)

    def file_names(self, job: Job) -> list[str]:
        return ["samples.csv", "log.csv", "journal.jsonl"]

    def run(self, job: Job) -> Outcome:
        for own, _ in self._jobs_by_target(job, self._declared_cultures(job)):
            own.warn_if_out_of_reach()
        _warn_of_unsafe_default(job)
        journal = _journal(job)
        journal.path.parent.mkdir(parents=True, exist_ok=True)
        with journal.locked():
            start = journal.start()
            if start:
                require_unchanged(job, journal)
            journal.mend()
            try:
                stop = None if journal.last_kind() == "end" else self._drive(job, journal, start)
            except T4expError as error:
                if start and not journal.is_left_safe:
                    raise T4expError(f"{error}. {_NOT_SAFE}") from error
                raise
            if stop and job.number is not None:  # A sweep must not take this job as finished.
                raise stop
            return self._outcome(job, journal, stop)

    def _drive(self, job: Job, journal: Journal, start: Event | None) -> BaseException | None:
        """Run the loop, and return what has stopped it before the horizon."""
        cultures = start["cultures"] if start else self._declared_cultures(job)
        with ExitStack() as stack:
            # A device that may be dosing can be left safe only once the loop has begun.
            holding = stack.enter_context(ExitStack())
            signals = holding.enter_context(signals_held()) if start else []
            state = self._state(job, journal, cultures, is_resumed=start is not None)
            printer = stack.enter_context(Printer())
            setup = self._setup(job, cultures, start is not None, printer.warn)
            link = stack.enter_context(linked(job, setup, state.emulator))
            first_answer = None
            if not start:
                first_answer = first_answer_of(link, must_name_cultures=not cultures)
                named = cultures_in(first_answer[0], state.plate.readings.channels)
                _require_read(cultures, named)
                if named and not cultures:
                    state = State(self._plate(job, named), None)
            clock = (PatientClock if state.emulator else Clock)(self.speedup, state.stamp)
            if clock.was_set_back:
                printer.warn("the computer's clock is behind the journal, so no time has passed")
            start = start or journal.begin(state.plate.cultures, identity_of(job), clock.stamp())

            printer.say(f"Ctrl-C stops it safely. To resume it, add hydra.run.dir={job.folder}")
            feed = Feed(tracking_of(job.config), _record_of(job, state.plate, start), printer.warn)
            view = View(state.plate, printer.say, stack.enter_context(feed))
            try:
                holding.close()
                Loop(journal, state, link, clock, view).run(first_answer, signals)
            except (Exception, KeyboardInterrupt) as stop:
                return stop
        return None

    def _state(self, job: Job, journal: Journal, cultures: list[Name], is_resumed: bool) -> State:
        plate = self._plate(job, cultures)
        state = State(plate, Emulator(job.experiment, plate) if is_simulated(job) else None)
        if is_resumed:
            return state.caught_up(journal)
        forget_checkpoint(journal)
        State(plate, None).decide(0)  # Compiling and the like must not hold up the first sample.
        return state

    def _outcome(self, job: Job, journal: Journal, stop: BaseException | None) -> Outcome:
        start = journal.start()
        assert start
        plate = self._plate(job, start["cultures"])
        history = history_of(journal, plate)
        outcome = Outcome(_title(job, plate))
        if history:
            simulated = job.experiment if is_simulated(job) else None
            outcome = live_outcome(outcome.title, plate, history, simulated)
        outcome.record_id = start["id"]
        if history and not (plate.cultures or stop):  # Whole, whatever the live charts have missed.
            outcome.series = cast(Columns, outcome.files["samples.csv"])
        cautions = [_stop_caution(job, stop), outcome.caution]
        if not journal.is_left_safe:
            cautions.insert(0, _NOT_SAFE)
        outcome.caution = " ".join(filter(None, cautions))
        if isinstance(stop, KeyboardInterrupt) and journal.is_left_safe:
            outcome.exit_status = SIGNAL_STATUS + (stop.args[0] if stop.args else signal.SIGINT)
        elif stop or not journal.is_left_safe:
            outcome.exit_status = 1
        return outcome

    def _refuse_what_has_no_effect(self, job: Job) -> None:
        options = job.options
        protocol = job.experiment.protocol
        is_log_unread = options.log.given and not isinstance(shipped_device(job), Files)
        refusals = {
            "data: the readings come from the device, as with device=files": options.data,
            "log.doses: the doses come from the journal": options.log.doses,
            "log.targets: give each culture's target in study.cultures": options.log.targets,
            "log: only device=files reads a log": is_log_unread,
            "protocol.blank_every_h: a device gives no blanks": protocol.blank_every_h,
            "save_states=true: the states are not kept": options.save_states,
            "population: the cultures are the device's, or those of study.cultures": (
                options.population > 1 and (self.cultures or not is_simulated(job))
            ),
        }
        refused = [text for text, applies in refusals.items() if applies]
        if refused:
            raise InputError(f"{refused[0]} under study=live")
        if self.watchdog_min and self.watchdog_min <= job.experiment.actuator.window_min:
            raise InputError(
                f"study.watchdog_min={self.watchdog_min:g}: must be longer than a window"
            )

    def _declared_cultures(self, job: Job) -> list[Name]:
        if self.cultures is None:
            return job.members.tolist() if len(job.members) > 1 else []
        if len(set(map(str, self.cultures))) < len(self.cultures):
            raise InputError("study.cultures: names a culture twice")
        return list(self.cultures)

    def _plate(self, job: Job, cultures: list[Name]) -> Plate:
        """Simulated cultures are a population's members. Real ones are each steered as if alone."""
        count = len(cultures) or 1
        if count > MAX_CULTURES:
            raise InputError(f"study=live: takes at most {MAX_CULTURES:,} cultures")
        groups = [
            Group(own.supervised, np.array(rows))
            for own, rows in self._jobs_by_target(job, cultures)
        ]
        members = np.full(count, job.members[0])
        if is_simulated(job):
            members += np.arange(count)
        watchdog_h = self.watchdog_min and self.watchdog_min / MINUTES_PER_HOUR
        return Plate(cultures, members, groups, watchdog_h)

    def _jobs_by_target(self, job: Job, cultures: list[Name]) -> Iterator[tuple[Job, list[int]]]:
        """Each with its cultures' rows. It is the one that `setpoint` would give for them."""
        job, _ = with_bias_once(job, has_blanks=bool(job.options.log.blanks))
        targets = self.cultures if isinstance(self.cultures, dict) else {}
        rows_by_target = defaultdict(list)
        for row, name in enumerate(cultures or [""]):
            rows_by_target[literal(targets.get(name))].append(row)
        for target, rows in rows_by_target.items():
            own = job if target == literal(None) else job.variant([f"setpoint={target}"])
            if own.experiment.plant.outputs != job.experiment.plant.outputs:
                raise InputError(f"study.cultures: {target} must name the outputs of setpoint")
            yield own, rows

    def _setup(
        self, job: Job, cultures: list[Name], is_resumed: bool, warn: Callable[[str], None]
    ) -> Setup:
        experiment = job.experiment
        window_s = experiment.actuator.window_s / self.speedup
        timeout_s = self.timeout_s or float(np.clip(_TIMEOUT_WINDOWS * window_s, *_TIMEOUT_RANGE_S))
        return Setup(
            experiment.plant,
            cultures,
            job.options.log,
            experiment.window_h,
            window_s,
            timeout_s,
            is_resumed,
            warn,
        )


def _journal(job: Job) -> Journal:
    if job.folder is None:
        raise InputError("study=live: needs the command, whose hydra.run.dir holds its journal")
    return Journal(job.folder)


def _stop_caution(job: Job, stop: BaseException | None) -> str:
    if stop is None:
        return ""
    to_resume = f"To resume, repeat the command with hydra.run.dir={job.folder}."
    if isinstance(stop, KeyboardInterrupt):
        return f"Interrupted. {to_resume}"
    cause = one_line(stop) if isinstance(stop, T4expError) else described(stop)
    return f"Stopped by an error: {cause}. {to_resume}"


def _require_read(declared: list[Name], named: list[Name]) -> None:
    """A culture that the device does not know would be dosed blind."""
    unknown = [name for name in declared if str(name) not in map(str, named)]
    if named and unknown:
        raise InputError(
            f"study.cultures: the device reads no {unknown[0]}, but {first_few(named, _MOST_NAMED)}"
        )


def _warn_of_unsafe_default(job: Job) -> None:
    if job.options.safety.amplitude is not None:
        return
    for loop in job.experiment.channels.of_outputs:
        if -loop.drive in job.experiment.constraints.of_pair(loop.pair).bounds:
            job.warn(
                f"the {BOUND_NAMES[-loop.drive]} of {loop.plant.label} needs input, but the safe"
                " amplitude is the least; safety.amplitude sets another"
            )


def _title(job: Job, plate: Plate) -> str:
    targets = {str(group.experiment.schedule) for group in plate.groups}
    aim = f"target {min(targets)}" if len(targets) == 1 else f"{len(targets):,} targets"
    return (
        f"{job.experiment.controller_name} at {aim}, on the device {job.config['device']['name']}"
    )


def _record_of(job: Job, plate: Plate, start: Event) -> Record:
    return Record(
        name=f"live · {_title(job, plate)}",
        params=record.params_of(job.params),
        tags=record.source_tags(),
        started_s=start["started_s"],
        id=start["id"],
    )
