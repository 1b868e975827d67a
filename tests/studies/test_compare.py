import html
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm, ttest_ind

from t4exp import simulate
from t4exp.analysis.power import cultures_per_arm, normal_power
from t4exp.output.outcome import Band, Line
from t4exp.studies.comparison import figures
from tests.support import antimony, column, rows_of, run_job


def test_controllers_meet_the_same_members_and_none_beats_the_limit():
    metrics = run_job(
        "out",
        "study=compare",
        "study.controllers=[apid,rapid]",
        "study.setpoints=[25,35]",
        "population=12",
        "study.limit_members=1",
        "figures=true",
    )
    assert metrics["setpoint_25.limit.true_iae"] == pytest.approx(91, abs=1)
    assert metrics["setpoint_35.limit.true_iae"] < metrics["setpoint_35.rapid.true_iae_mean"]

    apid, rapid = (
        simulate(controller=name, setpoint=35, population=12).members["true_iae"]
        for name in ("apid", "rapid")
    )
    assert column(rows_of("out/members.csv"), "true_iae")[24:].tolist() == [*apid, *rapid]
    pair = next(row for row in rows_of("out/pairs.csv") if row["setpoint"] == "35")
    assert (pair["first"], pair["second"], pair["metric"]) == ("rapid", "apid", "true_iae")
    assert float(pair["difference"]) == pytest.approx((rapid - apid).mean())
    assert float(pair["low"]) < float(pair["difference"]) < float(pair["high"]) < 0
    assert Path("out/report.html").read_text(encoding="utf-8").count("<img") == 4


SHORT = ("study=compare", "horizon_h=16", "study.limit_members=1")


def report_of(folder):
    return html.unescape(Path(folder, "report.html").read_text(encoding="utf-8"))


def test_a_controller_gains_no_rank_by_what_it_reports_of_itself():
    Path("vain.yaml").write_text("_target_: vain.Vain")
    Path("vain.py").write_text(
        "class Vain:\n"
        "    def start(self, context): pass\n"
        "    def step(self, sample): return 0.005\n"
        "    def columns(self): return {'output_measured': 25}\n"
    )
    metrics = run_job("out", *SHORT, "study.controllers=[vain.yaml,open_loop]", "population=4")
    assert metrics["vain.iae_mean"] == 0
    assert metrics["vain.raw_iae_mean"] > metrics["open_loop.raw_iae_mean"]
    report = report_of("out")
    assert re.findall(r'"number">1</td><td class="text">(\w+)', report) == ["open_loop"] * 2
    assert report.index("open_loop wins") < report.index("Uncertainty")


def test_a_broken_constraint_comes_first_and_a_moving_target_has_no_step_metrics():
    targets = "study.setpoints=['25+5*sin(2*pi*t/24)',0]"
    rivals = "study.controllers=[open_loop,no_band_lock]"
    metrics = run_job("out", *SHORT, targets, rivals, "constraints.ceiling=22", "population=3")
    assert metrics["setpoint_case_1.open_loop.time_above_ceiling_h_mean"] > 5
    assert metrics["setpoint_case_1.open_loop.true_overshoot_pct_mean"] is None
    assert metrics["setpoint_0.no_band_lock.dose_mean"] < metrics["setpoint_0.open_loop.dose_mean"]
    report = report_of("out")
    assert '"caution">A constraint was broken: under open_loop at 25+5*sin' in report
    assert re.search(r"open_loop leads.* so no_band_lock \(\d+\) wins among those that", report)


def test_all_are_tuned_alike_on_other_members_and_a_tuned_file_remembers_which():
    budget = "study.tuning={members:3,candidates:5,generations:1}"
    rivals = "study.controllers=[open_loop,on_off]"
    keys = (*SHORT, rivals, "setpoint=12", "population=4")
    metrics = run_job("out", *keys, "study.tune_first=true", budget)
    again = simulate("out/tuned/open_loop.yaml", population=4).metrics
    assert metrics["open_loop.true_iae_mean"] == again["true_iae_mean"]
    assert again["true_iae_mean"] < run_job("plain", *keys)["open_loop.true_iae_mean"]
    assert "10 candidates each, on members 200,000 to 200,002" in report_of("out")
    assert "not tuned, as it has no" in report_of("out")

    seen = ("study.controllers=[out/tuned/open_loop.yaml]", "member=200002")
    run_job("seen", *SHORT, *seen)
    assert "open_loop_tuned was tuned on this member" in report_of("seen")


def test_the_saved_config_repeats_targets_that_each_have_their_own_defaults():
    plant = antimony("y' = g*u^2 - y; y = 0; g = 10; u = 0", "setpoint=5", "horizon_h=6")
    keys = ("study.controllers=[open_loop]", "study.setpoints=[1,8]", "population=2")
    first = run_job("out", "study=compare", *plant, *keys)
    assert run_job("again", "out/config.yaml") == first


def test_the_cultures_an_arm_are_those_of_the_textbook_for_normal_arms():
    normal = norm.ppf((np.arange(2000) + 0.5) / 2000)
    normal /= normal.std(ddof=1)
    assert cultures_per_arm(normal, normal + 0.2) == 394  # Cohen's d of 0.2, at 80% and 5%
    assert normal_power(17, 1.0, np.ones(2)) == pytest.approx(0.8070, abs=1e-4)
    assert cultures_per_arm(normal, normal) == np.inf


def test_so_many_skewed_cultures_show_the_difference_in_four_experiments_of_five():
    generator = np.random.default_rng(1)

    def arms(*shape):
        return generator.normal(0, 0.2, shape), 2.5 - generator.exponential(1.5, shape)

    count = cultures_per_arm(*arms(5000))
    power = (ttest_ind(*arms(5000, count), axis=1, equal_var=False).pvalue < 0.05).mean()
    assert 0.77 < power < 0.84


def test_a_band_that_begins_with_the_scoring_leaves_the_overlays_range_to_the_lines():
    band = Band([0, 1], [np.nan, 4], [np.nan, 6])
    marks = [band, Line([0, 1], [0, 10]), Line([0, 1], [0, 99], style="faint")]
    assert figures._range_of(marks) == pytest.approx((-0.8, 10.8))
