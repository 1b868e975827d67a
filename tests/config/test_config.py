import re
from pathlib import Path

import pytest

from t4exp import InputError, simulate
from t4exp.config.compose import compose
from t4exp.config.files import CONF_DIR, GROUPS
from t4exp.studies.base import Job
from tests.support import LAB_LOG, experiment_of, run_job

# The studies have tests of their own.
CHOICES = [
    f"{group}={path.stem}"
    for group in sorted(set(GROUPS) - {"study", "tracking"})
    for path in sorted((CONF_DIR / group).glob("*.yaml"))
]


@pytest.mark.filterwarnings("ignore:setpoint 25 is out of reach")
@pytest.mark.parametrize("choice", CHOICES)
def test_every_choice_runs(choice):
    assert simulate(choice, horizon_h=2).metrics["true_peak"] > 3


@pytest.mark.parametrize(
    ("overrides", "allowed"),
    [
        ("setpoint=true", "must be a number"),
        ("setpoint=nan", "must be a number"),
        ("setpoint=abc", "only the hour t"),
        ("setpoint=[[5,25]]", "start at 0"),
        ("setpiont=30", "did you mean setpoint"),
        ("controller.eta_in=0.1", "did you mean controller.lock.eta_in"),
        ("+plant.gama1=1", "no such key"),
        ("controller=pid", "one of apid, fixed_pid"),
        ("controller=RAPID", "did you mean rapid"),
        ("controller=no-band-lock", "did you mean no_band_lock"),
        ("uncertainty=false", "one of actuator"),
        ("uncertainty=null", "one of actuator"),
        ("uncertainty=0", "one of actuator"),
        ("tracking=false", "one of mlflow, none"),
        ("protocol.read_every_h=3", "multiple of the window"),
        ("controller.lock.eta_in=0.12", "less than eta_out"),
        ("controller.kp=5", "between"),
        ("controller=open_loop controller.amplitude=0.2", "between 0 and 0.1"),
        ("plant.gamma1=-1", "greater than 0"),
        ("plant.K=inf", "finite"),
        ("plant.N=2.5", "integer"),
        ("plant.N=101", "100"),
        ("actuator.pulses_per_burst=5000000", "must fit"),
        ("actuator.min_rest_s=7200", "shorter than the window"),
        ("horizon_h=2001", "2000"),
        ("controller.risk.scenarios=1001", "1000"),
        ("population=200001", "200000"),
        ("seed=-1", "greater than or equal to 0"),
        ("plant=absent.yaml", "cannot be read"),
        ("study=calibrate data=null", "needs a lab log"),
        ("study=stability setpoint=60", "no equilibrium"),
        ("study=stability controller=mpc", "needs fixed_pid"),
        ("study=tune study.metric=speed", "one of iae"),
        (f"study=advise data={LAB_LOG} controller=rapid", "predict_from=estimator"),
    ],
)
def test_bad_input_names_its_key_in_one_line(overrides, allowed):
    key = overrides.split()[-1].partition("=")[0].lstrip("+")
    with pytest.raises(InputError, match=rf"\A{re.escape(key)}=.*{allowed}.*\Z"):
        Job(compose(overrides.split())).check()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_changes_only_the_keys_that_it_has(encoding):
    Path("my plant.yaml").write_bytes("# µ\r\nalpha: 200\r\na: 9e-4\r\n".encode(encoding))
    assert experiment_of("plant=my plant.yaml") == experiment_of("plant.alpha=200", "plant.a=9e-4")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "must hold keys"),
        ("kp: [1", "not valid YAML"),
        ("name: Müller", "save it as UTF-8"),
        ("_target_: nowhere.Mine", "cannot be imported"),
        ("_target_: builtins.dict", "methods start and step"),
    ],
)
def test_a_bad_file_names_its_cause(text, cause):
    Path("mine.yaml").write_text(text, encoding="cp1252")
    with pytest.raises(InputError, match=cause):
        experiment_of("controller=mine.yaml")


def test_a_saved_config_repeats_its_run_and_takes_changes():
    first = run_job("a", "controller=apid", "seed=4", "setpoint=[[0,30],[40,20]]", "plant.K=1.1")
    assert run_job("b", "a/config.yaml") == first
    assert run_job("c", "a/config.yaml", "seed=5") != first


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("setpoint: [[000, 025], [040, 015]]", "YAML reads 025 as 21"),
        ("horizon_h: 1:30", "as 90"),
    ],
)
def test_numbers_that_yaml_would_misread_are_refused(text, cause):
    Path("run.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        compose(["run.yaml"])


def test_a_study_file_is_told_its_form_and_then_works():
    Path("mine.yaml").write_text("holdout_members: 7")
    with pytest.raises(InputError, match=r"defaults: \[tune, _self_\]"):
        compose(["study=mine.yaml"])
    Path("mine.yaml").write_text("defaults: [tune, _self_]\nholdout_members: 7")
    assert Job(compose(["study=mine.yaml"])).study.holdout_members == 7


@pytest.mark.parametrize(
    ("override", "warning"),
    [
        ("+setpiont=30", "nothing reads the key setpiont; did you mean setpoint?"),
        ("actuator.window_min=60", "actuator.rest_share"),
        ("actuator.window_min=240", "actuator.rest_share"),
    ],
)
def test_settings_that_may_not_do_what_was_meant_get_a_warning(override, warning):
    warnings = []
    run_job("out", override, "controller=open_loop", "horizon_h=4", warnings=warnings)
    assert any(warning in text for text in warnings)


@pytest.mark.parametrize(
    "override",
    [
        "controller.shared_slopes=false",
        "controller.estimator.reconsiders=false",
        "controller.estimator.learns_strength=false",
        "controller.restart_every=null",
        "controller.estimator={reconsiders:false}",
        "~controller.shared_slopes",
    ],
)
def test_a_key_that_chose_an_older_algorithm_is_accepted_with_a_notice(override):
    keys = ("controller=mpc", "horizon_h=8")
    with pytest.warns(
        UserWarning, match=f"without effect: {override.partition('=')[0].strip('~')}"
    ):
        found = simulate(*keys, override).metrics["true_iae"]
    assert found == simulate(*keys).metrics["true_iae"]
