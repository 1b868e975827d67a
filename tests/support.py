"""What many tests share."""

import csv
import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from t4exp.app.pipeline import Pipeline, check_job
from t4exp.config.build import build_experiment
from t4exp.config.compose import compose
from t4exp.studies.base import Job

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
LAB_LOG = ROOT / "docs" / "lab_log.csv"
COMMAND = [sys.executable, str(ROOT / "run.py")]
CASES = DATA / "cases"
RECORDS = CASES / "records"
TANK = (
    f"plant={RECORDS / 'tank.ant'}",
    *("plant.input=u", "plant.output=x", "plant.time_unit=h", "setpoint=20"),
    *("actuator=hold", "actuator.window_min=60", "actuator.amplitude_max=1"),
)
QUICK = ("tracking=none", "figures=false")


def real_data(name):
    if not os.environ.get("T4EXP_REAL_DATA"):
        pytest.skip("needs other people's data: set T4EXP_REAL_DATA, as docs/real-data.md says")
    return Path(os.environ["T4EXP_REAL_DATA"], name)


def antimony(text, *keys):
    """Overrides for a plant in hours, with the input u from 0 to 1 and the output y."""
    Path("model.ant").write_text(text)
    plant = ["plant=model.ant", "plant.input=u", "plant.output=y", "plant.time_unit=h"]
    return [*plant, "actuator=hold", "actuator.window_min=60", "actuator.amplitude_max=1", *keys]


def experiment_of(*overrides):
    return build_experiment(compose(overrides))


def run_job(folder, *overrides, warnings=None):
    """What the command does, in this process and by default without MLflow and figures."""
    config = compose([*QUICK, *overrides])
    warn = (warnings if warnings is not None else []).append
    job = Job(config, quiet=True, warn=warn, folder=Path(folder))
    check_job(job)
    pipeline = Pipeline(job, Path(folder), {}, ["t4exp", *overrides])
    pipeline.store(pipeline.compute())
    return metrics_in(folder)


def command(*arguments):
    return subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, timeout=300)


@contextmanager
def started(*arguments):
    """A process that takes Ctrl-C, even if this one was started to ignore it."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        process = subprocess.Popen(
            [*COMMAND, *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
    finally:
        signal.signal(signal.SIGINT, previous)
    with process:
        try:
            yield process
        finally:
            process.terminate()


def wait_until(condition, limit_s=200):
    deadline = time.monotonic() + limit_s
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)


def metrics_in(folder):
    return json.loads((Path(folder) / "metrics.json").read_text())


def rows_of(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


def mlflow_runs():
    """A client, and the runs of the default experiment."""
    import mlflow

    client = mlflow.MlflowClient(f"sqlite:///{Path('mlflow.db').resolve()}")
    return client, client.search_runs([client.get_experiment_by_name("t4exp").experiment_id])


def code_blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
