"""One experiment gives one record and one dose, in whichever form it was saved.

T4EXP_EXPERIMENTS=2000 draws so many.
"""

import os
from pathlib import Path

import numpy as np
import pytest

import t4exp
from t4exp import InputError
from t4exp.lab.entries import Needs
from t4exp.lab.keys import LogKeys
from t4exp.lab.reader import read_logs
from t4exp.output.files import write_csv
from tests.lab.experiments import draw, forms_of, record_of
from tests.support import TANK

SEEDS = [
    pytest.param(seed, marks=[pytest.mark.long] if seed > 1 else [])
    for seed in range(int(os.environ.get("T4EXP_EXPERIMENTS", 50)))
]


def as_record(log):
    return {
        "times_h": log.times_h,
        "amplitudes": log.amplitudes[:-1],
        "read_h": log.times_h[log.reading_at],
        "readings": log.readings,
        "emptied_h": log.medium_changes_h,
    }


def bits_of(logs, name):
    fields = [np.asarray(value).tolist() for value in vars(logs.cultures[name]).values()]
    return repr([fields, logs.targets.get(name)])


def needs_of(experiment):
    return Needs(1.0, window_h=1.0, bolus_h=1 / 60 if experiment.is_bolus else 0.0)


def write(path, table):
    write_csv(Path(path), list(table), zip(*(own.tolist() for own in table.values()), strict=True))


@pytest.mark.parametrize("seed", SEEDS)
def test_each_form_gives_the_true_record_and_a_history_that_grows_rightly(seed):
    experiment = draw(seed)
    needs = needs_of(experiment)
    plan = np.append(0.123456789, np.full(seed % 3 * 9, 0.5))  # one dose, or a schedule
    for form, path, keys in forms_of(experiment, seed):
        logs = read_logs(path, LogKeys(**keys), needs)
        assert logs.cultures.keys() == experiment.doses.keys(), form
        assert logs.targets == {name: [(0, own)] for name, own in experiment.targets.items()}
        for name, log in logs.cultures.items():
            for what, expected in record_of(experiment, name).items():
                assert as_record(log)[what] == pytest.approx(expected, abs=1e-6), (form, what)

        schedules = {
            name: {"time_h": log.times_h[-1] + np.arange(len(plan)), "amplitude": plan}
            for name, log in logs.cultures.items()
        }
        write("all_doses.csv", logs.all_doses(schedules))
        write("next_doses.csv", logs.next_doses(schedules))
        with_header = Path("next_doses.csv").read_bytes()
        histories = [Path("all_doses.csv").read_bytes()]
        if "doses" in keys:
            before = Path(keys["doses"]).read_bytes()
            for rows in (with_header, with_header.partition(b"\n")[2]):
                histories += [before + rows, before.rstrip(b"\r\n") + rows]
        refusals = {}
        for number, history in enumerate(histories):
            file = "history" if number else "all_doses.csv"
            Path(file).write_bytes(history)
            try:
                again = read_logs(path, LogKeys(**keys | {"doses": file}), needs)
            except InputError as error:
                refusals[number] = str(error)
                continue
            assert again.cultures.keys() == logs.cultures.keys()
            for name, log in again.cultures.items():
                assert log.amplitudes[-1] == 0.123456789, (form, number)
                for what, expected in as_record(logs.cultures[name]).items():
                    assert as_record(log)[what] == pytest.approx(expected), (form, number, what)
        assert all(text.startswith("log.doses=history: ") for text in refusals.values())
        has_our_form = histories[-1].startswith(b"time_h,culture,amplitude\n")
        assert refusals.keys().isdisjoint([0, 1, 3] if has_our_form else [0]), (form, refusals)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_each_form_gives_the_same_doses(seed):
    experiment = draw(seed)
    bolus = ["actuator=bolus", "actuator.duration_min=1"] if experiment.is_bolus else []
    plant = [word for word in TANK if not bolus or word != "actuator=hold"]
    next_visit_h = experiment.hours[-1] - experiment.keys.get("start_h", 0) + 1
    advising = ("study=advise", f"study.next_visit_h={next_visit_h}", *bolus, *plant)
    doses = {}  # Forms whose records agree in every bit are advised once.
    for _, path, keys in forms_of(experiment, seed):
        logs = read_logs(path, LogKeys(**keys), needs_of(experiment))
        record = tuple(bits_of(logs, name) for name in experiment.doses)
        if record not in doses:
            found = t4exp.run(*advising, data=path, log=keys).metrics
            doses[record] = [found[f"{name}.next_amplitude"] for name in experiment.doses]
    first, *others = doses.values()
    for own in others:
        assert own == pytest.approx(first, abs=1e-6)
