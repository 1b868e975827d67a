"""The docs' code and commands, as they stand in the pages."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from t4exp import simulate
from t4exp.benchmark.designs import criterion_of
from t4exp.config.arguments import hydra_arguments
from t4exp.config.compose import compose
from t4exp.studies.base import Job
from tests.support import (
    LAB_LOG,
    ROOT,
    code_blocks,
    column,
    experiment_of,
    real_data,
    rows_of,
    run_job,
)

PAGES = ["README.md", *(f"docs/{path.name}" for path in sorted((ROOT / "docs").glob("*.md")))]
WALKS = ("docs/own-controller.md", "docs/bench.md", "docs/plants.md")


def commands_of(page):
    lines = "".join(code_blocks(page, "sh")).replace("\\\n", " ").splitlines()
    words = (shlex.split(line, comments=True) for line in lines)
    return [command[2:] for command in words if command[:2] == ["python", "run.py"]]


def run_all(page, count=None):
    results = []
    for number, arguments in enumerate(commands_of(page)[:count]):
        folders = [text.partition("=")[2] for text in arguments if text.startswith("hydra.run.dir")]
        results.append(run_job(folders[0] if folders else f"result_{number}", *arguments))
    return results


def test_the_tutorials_controller_runs_compares_and_tunes():
    Path("integral.py").write_text(code_blocks(WALKS[0], "python")[0])
    Path("integral.yaml").write_text(code_blocks(WALKS[0], "yaml")[0])
    single, population, comparison, tuning = run_all(WALKS[0])
    assert single["true_iae"] < 300
    assert population["population"] == 100
    assert comparison["integral.true_iae_mean"] < comparison["rapid.true_iae_mean"]
    assert {"controller.gain", "controller.first_amplitude"} <= tuning.keys()
    run_job("tuned", "result_3/tuned.yaml", "population=208")
    members = column(rows_of("tuned/members.csv"), "true_iae")
    assert members[8:].mean() == pytest.approx(tuning["objective"])


def test_the_walk_from_a_log_ends_in_sound_advice():
    Path("docs").mkdir()
    shutil.copy(LAB_LOG, "docs")
    fit, comparison, advice = run_all(WALKS[1])
    assert fit["holdout_rmse"] < fit["nominal_holdout_rmse"] / 3
    assert comparison["mpc.true_iae_mean"] < comparison["rapid.true_iae_mean"] / 2
    assert 0.01 < advice["next_amplitude"] < 0.02
    assert advice["readings_fit_model"] == 1
    run_job("exported", *commands_of("docs/model.md")[-1])
    assert Path("exported/model.xml").exists()
    fitted = [f"{group}=multirun_outputs/fit/{group}.yaml" for group in ("plant", "uncertainty")]
    linear = run_job("linear", "study=linear", "controller=smith", "population=4", *fitted)
    assert linear["equilibrium_amplitude"] == pytest.approx(advice["next_amplitude"], rel=0.1)
    assert linear["stable_pct"] == 100


def test_the_walk_from_antimony_ends_in_a_comparison():
    Path("circuit.ant").write_text(code_blocks(WALKS[2], "antimony")[0])
    Path("circuit.yaml").write_text(code_blocks(WALKS[2], "yaml")[0])
    single, comparison = run_all(WALKS[2], 2)
    assert abs(single["true_final_error"]) < 2
    assert "mRNA" in rows_of("result_0/states.csv")[0]
    assert comparison["mpc.true_iae_mean"] < comparison["fixed_pid.true_iae_mean"]


def test_the_toggle_switch_is_held_by_mpc_and_by_the_tutorials_controller_but_not_open_loop():
    Path("toggle.ant").write_text(code_blocks(WALKS[2], "antimony")[1])
    keys = [*commands_of(WALKS[2])[2], "population=4"]
    held = run_job("toggle", *keys, "figures=true")
    assert held["loop_failed_mean"] == 0
    assert list(Path("toggle").glob("*.png"))
    assert run_job("open", *keys, "controller=open_loop")["loop_failed_mean"] == 1

    names = {}
    exec("".join(code_blocks(WALKS[0], "python")), names)
    assert simulate(*keys, controller=names["Balance"]()).metrics["loop_failed_mean"] == 0


def test_the_example_of_scales_and_presets_runs_under_every_controller():
    Path("circuit.ant").write_text(code_blocks(WALKS[2], "antimony")[0])
    Path("circuit.yaml").write_text("".join(code_blocks(WALKS[2], "yaml")))
    _, comparison = run_all(WALKS[2], 2)
    assert comparison["mpc.true_iae_mean"] < comparison["rapid.true_iae_mean"]
    assert (
        "excess_weight: 5" in Path("result_0/config.yaml").read_text().partition("\ncontroller")[2]
    )


def test_the_code_of_the_python_page_runs():
    names = {}
    exec("".join(code_blocks("docs/python.md", "python")), names)
    assert len(names["run"].samples["amplitude"]) == 41
    assert 0 < names["amplitude"] < 0.1
    assert names["reward"] < 0


def test_the_lqi_controller_of_the_linear_page_holds_its_target():
    names = {}
    exec("".join(code_blocks("docs/linear.md", "python")), names)
    assert names["result"].metrics["true_iae_mean"] < 160
    assert abs(names["result"].metrics["final_error_mean"]) < 0.5


@pytest.mark.parametrize("page", PAGES)
def test_commands_are_valid_and_links_lead_somewhere(page):
    for arguments in commands_of(page):
        needs_more = {"-m", "ui", "--help", "--cfg"} & set(arguments)
        if not needs_more and not any(re.search(r"\.yaml|\.ant|data=", text) for text in arguments):
            job = Job(compose(hydra_arguments(arguments)))
            assert job.experiment.horizon_h > 0
            assert job.study
    text = (ROOT / page).read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_walk_from_fujitas_data_ends_in_control_of_its_pathway():
    problems = real_data("petab/problems")
    *_, scoring, control = commands_of("docs/fitting.md")
    scoring = [text.replace("$DATA/petab/problems", str(problems)) for text in scoring]
    fit = run_job("multirun_outputs/fujita", *scoring)
    assert fit["log_likelihood"] == pytest.approx(53.084, abs=0.01)
    # This actuator gives a thousand times what the target needs.
    mpc = run_job("mpc", *control)
    assert mpc["true_iae"] < run_job("open", *control, "controller=open_loop")["true_iae"]
    assert mpc["loop_failed"] == 0


def test_the_printed_design_is_as_good_as_the_commands():
    text = (ROOT / "docs/design.md").read_text(encoding="utf-8")
    printed = np.zeros(40)
    for amplitude, hours in re.findall(r"^\| (0\.\d+) \| ([\d, ]+) \|$", text, re.MULTILINE):
        printed[[int(hour) // 2 for hour in hours.split(",")]] = float(amplitude)
    run_job("design", *commands_of("docs/design.md")[0])
    found = column(rows_of("design/design.csv"), "amplitude")
    criterion = criterion_of(experiment_of(), ["alpha", "gamma_ext", "a", "c"], noise_sd=0.8)
    of_printed, of_found = criterion(np.array([printed, found]))
    assert np.exp((of_printed - of_found) / 4) > 0.95


def test_the_real_switch_is_predicted_better_than_published_and_then_held():
    data = str(real_data(""))
    fitting, control = (
        words for words in commands_of("docs/real-data.md") if "toggle" in str(words)
    )
    fit = run_job("multirun_outputs/toggle", *(word.replace("$DATA", data) for word in fitting))
    assert fit["LacI.nominal_holdout_rmse"] == pytest.approx(1393, rel=0.005)
    assert fit["LacI.holdout_rmse"] < 1290
    assert fit["TetR.holdout_rmse"] < 445
    # The readings say next to nothing of this start, so its interval is that of its prior.
    width = np.log(fit["plant.initial.mL_high"] / fit["plant.initial.mL_low"])
    assert width == pytest.approx(2 * 1.645 * 1.5, rel=0.02)
    held = run_job("mpc", *control)
    assert abs(held["LacI.true_final_error"]) < 0.05 * 750
    assert abs(held["TetR.true_final_error"]) < 0.05 * 300
    assert run_job("open", *control, "controller=open_loop")["loop_failed"] == 1


def test_real_cells_under_a_reversed_field_are_predicted():
    data = str(real_data(""))
    (words,) = (words for words in commands_of("docs/real-data.md") if "electrotaxis" in str(words))
    fit = run_job("fit", *(word.replace("$DATA", data) for word in words))
    assert fit["fit_is_trusted"] == 1
    assert fit["holdout_rmse"] < 0.22
