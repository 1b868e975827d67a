"""A result keeps copies of its inputs, and its command repeats it from them alone."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import t4exp
from t4exp.app.pipeline import Pipeline, check_job
from t4exp.config.compose import compose
from t4exp.inputs import noting_inputs
from t4exp.studies.base import Job
from tests.support import CASES, QUICK, command, metrics_in, run_job

MODEL = "y' = g*u - y; y = 0; g = 10; u = 0"
PLANT = "{file: %s, input: u, output: y, time_unit: h}"
LOOP = ["actuator=hold", "actuator.amplitude_max=1", "setpoint=5", "horizon_h=4"]
LOOP += ["controller=open_loop", "uncertainty=none"]
LOG = "time_h,t4\n0,1\n2,3\n4,6\n"
OWN = {
    "mine.yaml": "{_target_: laws.mine.Mine, table: my lab/dose}",
    "dose": "0.02",
    "laws/__init__.py": "",
    "laws/mine.py": "from factors import FACTOR\n"
    "class Mine:\n"
    "    def __init__(self, table): self.dose = FACTOR * float(open(table).read())\n"
    "    def start(self, context): pass\n"
    "    def step(self, sample): return self.dose\n",
    "factors.py": "FACTOR = 2",
}


def write(files):
    for name, text in files.items():
        path = Path("my lab", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


def run_typed(folder, words, while_running=lambda: None):
    """What the command does, in this process."""
    with noting_inputs({}) as read:
        job = Job(compose(words), quiet=True, warn=print)
    check_job(job)
    pipeline = Pipeline(job, Path(folder), {}, ["t4exp", *words], shared_inputs=read)
    outcome = pipeline.compute()
    while_running()
    pipeline.store(outcome)
    for name in ("laws", "laws.mine", "factors"):
        sys.modules.pop(name, None)
    return Path(folder, "repeat.sh").read_text()


def assert_repeats_without_the_originals(*words):
    script = run_typed("first", [*words, *QUICK])
    shutil.rmtree("my lab")
    assert script.startswith("t4exp ")
    run_typed("second", shlex.split(script)[1:])
    assert metrics_in("second") == metrics_in("first")


@pytest.mark.parametrize(
    ("files", "words"),
    [
        (
            {"m.ant": MODEL},
            ["plant=my lab/m.ant", "plant.input=u", "plant.output=y", "plant.time_unit=h", *LOOP],
        ),
        ({"a/m.ant": MODEL, "b/p.yaml": PLANT % "../a/m.ant"}, ["plant=my lab/b/p.yaml", *LOOP]),
        ({"m.ant": MODEL, "p.yaml": PLANT % "CWD/my lab/m.ant"}, ["plant=my lab/p.yaml", *LOOP]),
        (
            {
                "a/log.csv": LOG,
                "b/log.csv": "time_h,amplitude\n0,0.02\n2,0.03\n",
                "all.yaml": "log: {doses: my lab/b/log.csv}",
            },
            ["my lab/all.yaml", "study=log", "data=my lab/a/log.csv"],
        ),
        ({"aim.csv": "time_h,setpoint\n0,9\n4,5"}, ["setpoint=my lab/aim.csv", "horizon_h=4"]),
        (OWN, ["controller=my lab/mine.yaml", "horizon_h=4"]),
        (
            {
                "log.csv": LOG,
                "all.yaml": "{_target_: t4exp.studies.collection.Collection, title: '', notes: '',"
                " studies: {a: [study=log, data=my lab/log.csv]}}",
            },
            ["study=my lab/all.yaml"],
        ),
    ],
    ids=["model", "relative", "absolute", "doses", "target", "code", "part"],
)
def test_a_job_repeats_from_its_copies(files, words):
    write({name: text.replace("CWD", os.getcwd()) for name, text in files.items()})
    assert_repeats_without_the_originals(*words)


def test_a_petab_problem_repeats_with_its_tables():
    shutil.copytree(CASES / "petab_problem", "my lab")
    assert_repeats_without_the_originals("study=calibrate", "data=my lab/p.yaml", "study.starts=0")
    assert sorted(os.listdir("first/inputs")) == sorted(os.listdir(CASES / "petab_problem"))


@pytest.mark.long
def test_a_sweeps_job_keeps_its_own_files_and_its_code_comes_before_the_original(monkeypatch):
    write(OWN | {"a.yaml": "sensor: {bias: 1}", "b.yaml": "sensor: {bias: 2}"})
    write({"conf/protocol/twice.yaml": "{defaults: [paper, _self_], replicates: 2}"})
    write({"conf/secrets.yaml": "token: 1", "conf/deploy/db.yaml": "token: 2"})
    monkeypatch.setenv("PYTHONPATH", os.path.abspath("my lab"), prepend=os.pathsep)
    swept = ("-m", "uncertainty=my lab/a.yaml,my lab/b.yaml", "seed=${hydra:job.num}")
    own = ("controller=my lab/mine.yaml", "horizon_h=8", "hydra.sweep.dir=sweep")
    own += ("protocol=twice", "--config-dir", "my lab/conf")
    assert command(*swept, *QUICK, *own).returncode == 0
    assert sorted(path.name for path in Path("sweep/1/inputs").glob("*.yaml")) == [
        "b.yaml",
        "mine.yaml",
    ]
    assert [path.name for path in Path("sweep/1/inputs/conf").rglob("*.yaml")] == ["twice.yaml"]
    write({"factors.py": "FACTOR = 3.0", "dose": "0.03", "b.yaml": "sensor: {bias: 3}"})
    shutil.rmtree("my lab/conf")
    _, *words = shlex.split(Path("sweep/1/repeat.sh").read_text())
    subprocess.run([sys.executable, *words], check=True, capture_output=True)
    (repeated,) = Path("multirun_outputs").glob("*/*")
    assert metrics_in(repeated) == metrics_in("sweep/1")


def test_the_command_says_what_it_cannot_repeat():
    write(OWN)
    compared = ["study=compare", "study.controllers=['my lab/mine.yaml']", "population=1"]
    script = run_typed("out", [*compared, "horizon_h=2", "uncertainty=none", *QUICK])
    assert script.startswith("# This command may give other numbers: it reads my lab/dose itself")

    write({"log.csv": LOG})
    words = ["study=log", "data=my lab/log.csv", *QUICK]
    script = run_typed("out", words, lambda: write({"log.csv": LOG + "6,9\n"}))
    assert "log.csv changed while the job ran" in script
    assert [path.read_text() for path in Path("out/inputs").iterdir()] == [LOG]


def test_copies_hold_no_password_and_leave_the_users_own_inputs_folder_alone():
    os.mkdir("inputs")
    Path("inputs/log.csv").write_text("mine")
    Path("log.csv").write_text(LOG)
    Path("all.yaml").write_text("tracking: {uri: 'http://me:secret@127.0.0.1:1'}")
    for _ in range(2):
        t4exp.run("all.yaml", study="log", data="log.csv", figures=False).save(".")
    assert Path("inputs/copies_1/log.csv").read_text() == LOG
    assert "secret" not in Path("inputs/copies_1/all.yaml").read_text()
    run_job(".", "horizon_h=2")
    assert [path.read_text() for path in Path("inputs").iterdir()] == ["mine"]


def test_a_calling_programs_own_modules_are_not_copied():
    Path("credentials.py").write_text("TOKEN = 1")
    sys.path.append(os.getcwd())
    __import__("credentials")
    folder = t4exp.run("study=waveform", "figures=false").save("out")
    assert not list(Path(folder).rglob("*.py"))
