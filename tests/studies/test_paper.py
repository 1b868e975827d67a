from pathlib import Path

import pytest
import yaml

from t4exp import InputError
from t4exp.config.files import CONF_DIR
from tests.support import metrics_in, mlflow_runs, run_job

MARKUP = "<img src=x onerror=document.title='run'> $x^$"


def study_file(name):
    return yaml.safe_load((CONF_DIR / "study" / f"{name}.yaml").read_text(encoding="utf-8"))


def own_study(**changes):
    study = {
        "_target_": "t4exp.studies.cases.Cases",
        "title": MARKUP,
        "common": ["controller=open_loop", "horizon_h=10", "uncertainty=none"],
        "cases": {
            "low": {"label": MARKUP, "set": ["controller.amplitude=0.01"]},
            "high": {"label": "High", "set": []},
        },
        "figures": {"both": {"panels": ["true_output", "peak"]}},
        "claims": [
            {"text": "More field gives more.", "checks": ["high.peak > low.peak"]},
            {"text": "Less field gives more.", "checks": ["low.peak > high.peak"]},
        ],
    }
    Path("mine.yaml").write_text(yaml.safe_dump(study | changes))
    return "study=mine.yaml"


@pytest.mark.parametrize(
    "name",
    [
        path.stem
        for path in sorted((CONF_DIR / "study").glob("*.yaml"))
        if "cases" in study_file(path.stem)
    ],
)
def test_every_declared_study_runs(name, monkeypatch):
    monkeypatch.setattr(
        "t4exp.studies.cases._tuned_overrides", lambda *_: []
    )  # It has tests of its own.
    common = [*study_file(name)["common"], "population=2", "horizon_h=4"]
    metrics = run_job("out", f"study={name}", f"study.common={common}".replace(" ", ""))
    assert all(metrics[f"{case}.true_iae"] > 0 for case in study_file(name)["cases"])


@pytest.mark.slow
def test_every_part_of_the_paper_is_checked_before_any_runs():
    with pytest.raises(InputError, match="setpoint=60: has no equilibrium"):
        run_job(
            "out", "study=paper", "study.studies.rapid_stability=['study=stability','setpoint=60']"
        )


def test_a_study_takes_the_users_population_and_says_what_it_overrides():
    warnings = []
    study = own_study(common=["controller=open_loop", "setpoint=25", "population=50"])
    run_job("out", study, "population=3", "plant.K=1.3", warnings=warnings)
    assert '<td class="number">3</td>' in Path("out/report.html").read_text(encoding="utf-8")
    assert warnings == []
    run_job("out", study, "population=3", "setpoint=30", warnings=warnings)
    assert warnings == ["setpoint=30 has no effect where a study sets its own, in study.common"]


def test_the_published_baseline_is_reproduced_and_its_actuator_is_the_cause():
    metrics = run_job("out", "study=fixed_pid")
    assert metrics["published.true_iae_20_min"] == pytest.approx(1580.25, abs=0.02)
    assert metrics["full_field.true_peak"] < 5.6
    assert metrics["tuned.true_iae"] < metrics["apid.true_iae"] < metrics["same_gains.true_iae"]


def test_a_solver_that_is_blind_to_the_bursts_gets_the_cost_wrong():
    metrics = run_job(
        "out", "study=solver_noise", "study.points=3", "study.relative_tolerances=[1e-3]"
    )
    assert metrics["rtol_0.001.cost_error_pct"] > 0.5


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os').getcwd() < 1",
        "low.speed < 1",
        "low.peak",
        "low.peak <",
        "9" * 401 + " < 1",
        "1+" * 1200 + "1 < 1",
        "-" * 20000 + "1 < 1",
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_formula_is_refused_before_anything_runs(formula):
    with pytest.raises(InputError, match="study formula"):
        run_job("out", own_study(claims=[{"text": "Bad", "checks": [formula]}]))
    assert not Path("out").exists()


def test_cases_that_would_share_a_file_are_refused():
    cases = {name: {"label": name, "set": []} for name in "aA"}
    with pytest.raises(InputError, match="differ only in case"):
        run_job("out", own_study(cases=cases, claims=[]))


@pytest.mark.parametrize("seed", range(3))
def test_thin_evidence_is_undecided_on_any_seed(seed):
    cases = {name: {"label": name, "set": [f"seed={2 * seed + k}"]} for k, name in enumerate("ab")}
    claims = [{"text": "One seed is better.", "checks": ["a.peak > b.peak"]}]
    common = ["controller=open_loop", "horizon_h=10", "population=20"]
    run_job("out", own_study(cases=cases, claims=claims, common=common))
    assert ">undecided<" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.long
def test_the_report_stands_alone_and_users_text_stays_text(page, tmp_path):
    parts = {"waveform": ["study=waveform"], "apid": ["study=apid"], "mine": [own_study()]}
    Path("few.yaml").write_text(
        yaml.safe_dump(study_file("paper") | {"studies": parts}, sort_keys=False)
    )
    metrics = run_job("out", "study=few.yaml", "tracking=mlflow", "figures=true")
    assert metrics["claims_not_holding"] == 1
    runs = mlflow_runs()[1]
    assert sum("mlflow.parentRunId" in run.data.tags for run in runs) == 3 == len(runs) - 1

    Path("out/report.html").rename("alone.html")
    page.goto((tmp_path / "alone.html").as_uri())
    assert page.title() == "The paper, reproduced"
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 3
    assert page.locator("h2").last.inner_text() == f"3. {MARKUP}"
    rows = [row.split("\t") for row in page.locator("section tr").all_inner_texts()]
    assert ["527.896", f"{metrics_in('out/apid')['apid.iae']:g}"] in [row[1:] for row in rows]
    assert [row[1] for row in rows if "field gives more" in row[0]] == ["holds", "does not hold"]
