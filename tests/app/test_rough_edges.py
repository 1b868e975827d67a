"""Pasted text, closed pipes, and names that are nearly the same."""

import subprocess
from pathlib import Path

import pytest

from t4exp import InputError
from t4exp.config.compose import _composed_by_hydra, compose
from t4exp.config.files import expand
from t4exp.output.latex import tables_tex
from t4exp.output.outcome import Outcome, Table
from tests.support import COMMAND, QUICK, antimony, command, metrics_in, mlflow_runs, run_job

pytestmark = pytest.mark.long


def test_results_are_written_though_the_terminal_has_gone():
    arguments = [*COMMAND, *QUICK, "horizon_h=4", "hydra.run.dir=out"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        process.stdout.close()
    assert process.returncode == 0
    assert metrics_in("out")["iae"] > 0


def test_a_quoted_number_is_read():
    Path("run.yaml").write_text('horizon_h: "10"\nseed: "3"\nsetpoint: [["0", "2e1"]]')
    assert run_job("a", "run.yaml") == run_job("b", "horizon_h=10", "seed=3", "setpoint=20")


@pytest.mark.parametrize(
    "text",
    ["horizon_h:\u00a010", "horizon_h: 10\u00a0", "plant:\n\u00a0\u00a0K: 1", "setpoint: 2\u202f5"],
)
def test_a_no_break_space_is_named(text):
    Path("run.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match="no-break space"):
        run_job("out", "run.yaml")


def test_names_that_differ_only_in_signs_keep_keys_of_their_own():
    rows = [f"O2{sign}5%,{hour},0.02,{level}" for sign, level in ["<1", ">3"] for hour in (0, 2)]
    Path("log.csv").write_text("\n".join(["culture,time_h,amplitude,t4", *rows]))
    found = run_job("out", "study=advise", "data=log.csv", "tracking=mlflow")
    _, (run,) = mlflow_runs()
    doses = [value for key, value in run.data.metrics.items() if "next_amplitude" in key]
    assert sorted(doses) == sorted(found[f"O2{sign}5%.next_amplitude"] for sign in "<>")


def test_names_that_tex_would_print_alike_stay_apart():
    names = ["a--b", "a–b", "a-b", "✗", "×", "µ", "μ", "<", ">"]
    text = tables_tex(Outcome("", blocks=[Table("", ["name"], [[name] for name in names])]))
    assert len({line for line in text.splitlines() if line.endswith(r"\\")}) == len(names) + 1


def test_a_sweeps_report_has_its_plants_name_and_unit():
    keys = antimony("y' = u - y; y = 0; u = 0", "plant.unit=nM", "horizon_h=6", "controller=on_off")
    assert command("-m", *keys, "tracking=none", "setpoint=0.3,0.5", "hydra.sweep.dir=s").stdout
    assert "IAE (nM·h)" in Path("s/report.html").read_text(encoding="utf-8")
    assert '"output_name": "y"' in Path("s/0/job.json").read_text()


@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["setpoint=[[0,25],[9,15]]", "controller=mpc", "controller.ceiling=30", "seed=2"],
        ["study=advise", "log.only=[A1]", "plant=expression", "plant.parameters.a=2"],
        ["uncertainty.steps.alpha=[[4,0.5]]", "controller.law={anti_windup:0.1}"],
        ["setpoint=${horizon_h}", "+note=1"],
    ],
)
def test_the_quick_way_to_a_config_gives_what_hydra_does(overrides):
    assert compose(overrides) == _composed_by_hydra(expand(overrides), ())


def test_a_pdf_is_drawn_with_no_word_of_its_glyphs():
    done = command("horizon_h=2", "tracking=none", "figures=pdf", "hydra.run.dir=out")
    assert Path("out/run.pdf").read_bytes().startswith(b"%PDF")
    assert "[HYDRA]" not in done.stdout + done.stderr
