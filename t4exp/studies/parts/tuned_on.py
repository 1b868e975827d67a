"""A tuned controller carries the members that it was tuned on, so that no score hides them."""

from typing import Any

import numpy as np

from t4exp.analysis.tuning import Candidate
from t4exp.config.overrides import TUNED_ON, Config, flatten, group_of
from t4exp.errors import InputError
from t4exp.settings import Indices
from t4exp.simulation.experiment import Experiment
from t4exp.studies.base import Job
from t4exp.wording import counted

_FORMER_POPULATION = 64  # on which the releases that kept no record tuned by default


def has_drawn_world(experiment: Experiment) -> bool:
    """Return whether members differ in more than their controller's own random numbers."""
    return bool(set(experiment.uncertainty.classes()) - {"trend", "steps"})


def records_after(job: Job, trained: Indices, values: Candidate) -> list[Config]:
    """Return the controller's `tuned_on`, with one more tuning. An undrawn world has no seed."""
    record: Config = {"seed": None}
    if has_drawn_world(job.experiment):
        record = {"seed": job.experiment.seed, "members": [int(trained[0]), int(trained[-1])]}
    actuator = {key.partition(".")[2]: values[key] for key in values if group_of(key) == "actuator"}
    if actuator:
        record["actuator"] = actuator
    return [*_records(job), record]


def tuning_caution(job: Job, members: Indices) -> str:
    """Return what must be said first if a controller is scored on what it was tuned on, or ""."""
    if job.own_controller:
        return ""
    name = job.experiment.controller_name
    records = _records(job)
    if not records and name.endswith("_tuned") and members.min() < _FORMER_POPULATION:
        return (
            f"{name} does not say which members it was tuned on. By default those were"
            f" 0 to {_FORMER_POPULATION - 1}, so score it under another seed than its tuning had."
        )
    return " ".join(filter(None, (_seen(job, records, members), _other_actuator(job, records))))


def _records(job: Job) -> list[Any]:
    records = job.settings["controller"].get(TUNED_ON) or []
    if not isinstance(records, list) or not all(map(_is_record, records)):
        raise InputError(f"controller.{TUNED_ON}={records}: must be as study=tune wrote it")
    return records


def _is_record(record: Any) -> bool:
    match record:
        case {"seed": None} | {"seed": int(), "members": [int(), int()]}:
            return True
    return False


def _seen(job: Job, records: list[Any], members: Indices) -> str:
    experiment = job.experiment
    name = experiment.controller_name
    if not has_drawn_world(experiment):
        if any(record["seed"] is None for record in records):
            return f"{name} is scored on the plant that it was tuned on, as nothing is drawn."
        return ""
    is_seen = np.zeros(len(members), bool)
    for record in records:
        if record["seed"] == experiment.seed:
            first, last = record["members"]
            is_seen |= (first <= members) & (members <= last)
    if not is_seen.any():
        return ""
    seen = f"{is_seen.sum():,} of these {counted(len(members), 'member')}"
    if len(members) == 1:
        seen = "this member"
    return f"{name} was tuned on {seen}, which flatters it; another seed gives new members."


def _other_actuator(job: Job, records: list[Any]) -> str:
    """A comparison gives every controller one actuator, whichever was tuned with it."""
    tuned: Config = {}
    for record in records:
        tuned |= flatten(record.get("actuator", {}))
    actuator = job.settings["actuator"]
    others = [
        f"actuator.{key}={tuned[key]:.4g}" for key in tuned if actuator.get(key) != tuned[key]
    ]
    if not others:
        return ""
    name = job.experiment.controller_name
    return f"{name} was tuned together with {', '.join(others)}, but runs with another actuator."
