"""No result takes the place of a file that the command reads."""

import os
import shutil
from pathlib import Path

import pytest

import t4exp
from t4exp import InputError
from t4exp.app.inputs import inputs_of, protect_inputs
from t4exp.config.compose import compose
from t4exp.studies.base import Job
from tests.support import CASES, LAB_LOG, QUICK, command, metrics_in, rows_of, run_job

pytestmark = pytest.mark.long

DOSES = "time_h,amplitude\n0,0.02\n2,0.03\n"
ADVISE = ("study=advise", "data=log.csv", "controller=fixed_pid")


@pytest.fixture(autouse=True)
def log():
    Path("log.csv").write_text("time_h,t4\n0,1\n2,3\n4,6\n")


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def checked(*overrides):
    job = Job(compose([*QUICK, *overrides]), quiet=True)
    job.check()
    return job


def assert_refused_before_it_runs(name, *overrides):
    job = checked(*overrides)
    with pytest.raises(InputError, match=f"^{name}: is an input"):
        protect_inputs(job, Path(), inputs_of(job))


def assert_command_refused(name, *arguments):
    before = everything()
    done = command(*arguments, *QUICK)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith(f"Error: {name}: is an input")
    assert everything() == before


def test_a_dose_history_is_not_replaced_by_the_schedule():
    Path("schedule.csv").write_text(DOSES)
    assert_command_refused("schedule.csv", *ADVISE, "log.doses=schedule.csv", "hydra.run.dir=.")


@pytest.mark.parametrize(
    "spelling", ["link.csv", "hard.csv", "here/schedule.csv", "~/schedule.csv"]
)
def test_an_input_is_known_by_any_name(spelling, monkeypatch):
    monkeypatch.setenv("HOME", os.getcwd())
    Path("schedule.csv").write_text(DOSES)
    os.symlink("schedule.csv", "link.csv")
    os.link("schedule.csv", "hard.csv")
    os.symlink(".", "here")
    assert_refused_before_it_runs("schedule.csv", *ADVISE, f"log.doses='{spelling}'")


def test_a_table_of_a_petab_problem_is_an_input():
    shutil.copytree(CASES / "petab_problem", ".", dirs_exist_ok=True)
    os.rename("measurement.tsv", "simulations.tsv")
    problem = Path("p.yaml")
    problem.write_text(problem.read_text().replace("measurement.tsv", "simulations.tsv"))
    assert_refused_before_it_runs("simulations.tsv", "study=calibrate", "data=p.yaml")


def test_a_file_that_only_a_part_of_a_study_reads_is_an_input():
    os.mkdir("a")
    shutil.copy(LAB_LOG, "a/log_as_read.csv")
    Path("all.yaml").write_text(
        "{_target_: t4exp.studies.collection.Collection, title: '', notes: '',"
        " studies: {a: [study=log, data=a/log_as_read.csv]}}"
    )
    assert_refused_before_it_runs("a/log_as_read.csv", "study=all.yaml")


def test_a_file_that_the_users_controller_is_given_is_an_input():
    Path("samples.csv").write_text(DOSES)
    Path("replay.yaml").write_text("{_target_: replay.Replay, tables: [samples.csv]}")
    Path("replay.py").write_text(
        "class Replay:\n"
        "    def __init__(self, tables): pass\n"
        "    def start(self, context): pass\n"
        "    def step(self, sample): return 0.02\n"
    )
    assert_refused_before_it_runs("samples.csv", "controller=replay.yaml")


@pytest.mark.parametrize("name", ["config.yaml", ".hydra/config.yaml"])
def test_the_users_yaml_is_an_input(name):
    os.mkdir(".hydra")
    Path(name).write_text("horizon_h: 2  # my own")
    assert_command_refused(name, name, "hydra.run.dir=.")


def test_what_no_study_foresees_is_refused_when_it_is_saved():
    Path("report.html").write_text("time_h,t4\n0,1\n2,3\n")
    before = everything()
    report = t4exp.run(study="log", data="report.html", figures=False)
    with pytest.raises(InputError, match=r"^report\.html: is an input"):
        report.save(".")
    assert everything() == before


def test_a_saved_config_runs_again_in_its_own_folder_only_unchanged():
    t4exp.run(horizon_h=2, figures=False).save("out")
    t4exp.run("out/config.yaml").save("out")
    with pytest.raises(InputError, match=r"config\.yaml: is an input"):
        t4exp.run("out/config.yaml", seed=1).save("out")
    t4exp.run(horizon_h=4, figures=False).save("out")  # An earlier call's input is not this one's.
    assert len(rows_of("out/samples.csv")) == 3


def test_safe_inputs_may_share_the_folder_even_if_a_result_wrote_them():
    run_job(".", "horizon_h=4")
    keys = ("study=advise", "data=samples.csv", "log.reading=t4_raw", "controller=fixed_pid")
    before = Path("samples.csv").read_bytes()
    for _ in range(2):
        assert command(*keys, "hydra.run.dir=.", *QUICK).returncode == 0
    assert Path("samples.csv").read_bytes() == before
    assert not Path("trajectory.csv").exists()


@pytest.mark.parametrize("name", ["summary.csv", "1/log_as_read.csv"])
def test_a_sweep_replaces_no_input_of_any_of_its_jobs(name):
    os.mkdir("1")
    shutil.copy("log.csv", name)
    assert_command_refused(name, "-m", "study=log", f"data={name},log.csv", "hydra.sweep.dir=.")


def test_a_job_does_not_clear_away_an_old_result_that_the_next_job_reads():
    run_job("sweep/0", "horizon_h=4")
    keys = ("study=log", "data=samples.csv,sweep/0/samples.csv", "log.reading=t4_raw")
    shutil.copy("sweep/0/samples.csv", ".")
    assert command("-m", *keys, "hydra.sweep.dir=sweep", *QUICK).returncode == 0
    assert metrics_in("sweep/1")["readings"] == 3


@pytest.mark.parametrize(
    "overrides",
    [
        ["horizon_h=2"],
        ["horizon_h=2", "population=2"],
        ["study=log", "data=log.csv"],
        [*ADVISE, "log.doses=doses.csv"],
        ["study=sbml", "horizon_h=2"],
        ["study=calibrate", f"data={CASES}/petab_problem/p.yaml", "study.starts=0"],
    ],
)
def test_a_study_foresees_the_files_that_it_writes(overrides):
    Path("doses.csv").write_text(DOSES)
    job = checked(*overrides)
    assert set(job.study.file_names(job)) == job.run().files.keys()
