"""Defaults are stated against a plant's scales, which it declares or t4exp measures."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from t4exp import InputError, simulate
from t4exp.config.build import scaled
from t4exp.config.compose import compose
from t4exp.config.files import CONF_DIR
from t4exp.config.overrides import flatten
from t4exp.errors import SolverError
from t4exp.settings import Settings
from t4exp.studies.base import Job
from tests.support import DATA, QUICK, antimony, command, experiment_of

# It settles at 1000 - 800·u, with a time constant of two hours.
FALLING = "y' = rate*(top - drop*u - y); y = 1000; u = 0; rate = 0.5; top = 1000; drop = 800"
TRUTHFUL = {
    "direction": -1,
    "output_span": "drop",
    "lowest": "top-drop",
    "highest": "top",
    "mean_delay_s": 5000,
    "delay_span_s": 25000,
    "main_parameters": "[drop,top]",
    "settles_monotonically": "true",
}
DECLARED = [f"plant.scales.{name}={value}" for name, value in TRUTHFUL.items()]


def settings_of(*overrides):
    return flatten(scaled(compose(overrides)))


def falling(*overrides):
    return antimony(FALLING, "setpoint=600", "horizon_h=30", *overrides)


@pytest.mark.parametrize("declared", [[], DECLARED], ids=["measured", "declared"])
def test_a_falling_plant_gets_its_own_amplitude_and_noise(declared):
    experiment = experiment_of(*falling("controller=open_loop", *declared))
    scales = experiment.scales
    assert scales.direction == -1
    assert scales.output_span == pytest.approx(800, rel=1e-3)
    assert scales.mean_delay_s == pytest.approx(7200 * np.log(2), rel=0.03)
    assert scales.holding_amplitudes == pytest.approx([0.5], abs=0.005)
    assert experiment.controller.amplitude == pytest.approx(0.5, abs=0.005)
    assert experiment.uncertainty.sensor.noise_sd == pytest.approx(800 / 56.25, rel=1e-3)


@pytest.mark.parametrize("controller", ["mpc", "fixed_pid", "rapid"])
def test_it_is_controlled_as_well_when_it_states_its_scales(controller):
    measured = simulate(*falling(), controller=controller).metrics
    declared = simulate(*falling(*DECLARED), controller=controller).metrics
    assert declared["true_iae"] == pytest.approx(measured["true_iae"], rel=0.05)
    assert declared["loop_failed"] == 0


def test_a_declared_plant_knows_its_reach():
    with pytest.warns(UserWarning, match="can hold y from 200.00 to 1000.00"):
        simulate(*falling(*DECLARED), setpoint=150, controller="open_loop")


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("direction=1", "direction is 1, but the model's is -1"),
        ("highest=500", "highest is 500, but the model gives 1e\\+03"),
        ("lowest=700", "lowest is 700, but the model gives 200"),
    ],
)
def test_a_declaration_that_the_model_contradicts_gets_a_warning(override, cause):
    with pytest.warns(UserWarning, match=cause):
        simulate(*falling(f"plant.scales.{override}"), controller="open_loop")


@pytest.mark.filterwarnings("error:plant.scales")
def test_a_true_declaration_gets_none():
    assert simulate(*falling(*DECLARED), controller="open_loop").metrics["loop_failed"] == 0
    assert simulate(controller="mpc", horizon_h=12).metrics["loop_failed"] == 0


def test_a_declared_scale_follows_the_parameters_and_the_labs_units():
    keys = (*DECLARED, "plant.parameters.drop=450", "plant.output_scale=2")
    settings = settings_of(*falling(*keys))
    assert settings["uncertainty.sensor.noise_sd"] == 16
    assert experiment_of(*falling(*keys)).scales.lowest == 1100


def test_a_preset_replaces_a_default_and_gives_way_to_the_user():
    presets = ("plant.presets.fixed_pid.kp=0.002", "plant.presets.rapid.lock.eta_in=0.2")
    assert settings_of(*falling(*presets, "controller=rapid"))["controller.kp"] == 0.002
    assert settings_of(*falling(*presets, "controller=rapid"))["controller.lock.eta_in"] == 0.2
    assert settings_of(*falling(*presets, "controller=apid"))["controller.lock.eta_in"] == 0.05
    assert settings_of(*falling(*presets, "controller.kp=0.001"))["controller.kp"] == 0.001
    assert settings_of("controller.lock=null")["controller.lock"] is None


def test_the_thyroid_without_its_declarations_is_measured_like_any_plant():
    names = yaml.safe_load((CONF_DIR / "plant/thyroid.yaml").read_text())["scales"]
    undeclared = [f"plant.scales.{name}=null" for name in names if name != "settles_monotonically"]
    experiment = experiment_of(*undeclared, "plant.presets=null", "controller=mpc")
    assert experiment.scales.output_span == pytest.approx(45, rel=0.01)
    assert experiment.scales.typical_amplitude == pytest.approx(0.02, rel=0.1)
    assert experiment.scales.mean_delay_s == pytest.approx(10_000, rel=0.25)
    assert experiment.controller.moves == 5


@pytest.mark.parametrize("release", ["0.1", "0.3"])
def test_a_stored_thyroid_keeps_the_papers_settings(release):
    ours = settings_of(f"plant={DATA}/saved_{release}/plant.yaml")
    shipped = settings_of()
    keys = [key for key in shipped if key.startswith(("controller.", "uncertainty."))]
    assert {key: ours[key] for key in keys} == {key: shipped[key] for key in keys}


def test_a_file_that_builds_on_a_controller_takes_its_presets():
    Path("mine.yaml").write_text("defaults: [rapid, _self_]\nki: 4.0e-6\nkd: ${.kp}")
    settings = settings_of("controller=mine.yaml")
    assert [settings[f"controller.{key}"] for key in ("kp", "ki", "kd")] == [1.5e-3, 4e-6, 1.5e-3]


def test_an_interpolation_means_the_number_that_runs():
    assert settings_of("controller=mpc", "seed=${controller.moves}")["seed"] == 4
    keys = ("controller=open_loop", "plant.start_amplitude=${controller.amplitude}")
    assert settings_of(*keys)["plant.start_amplitude"] == 0.02
    spread = "assumed.parameters.K=${uncertainty.parameters.kappa}"
    assert settings_of(spread)["assumed.parameters.K"] == 0.1
    whole = ("assumed.parameters=${uncertainty.parameters}", "uncertainty.parameters.alpha=0.3")
    experiment = experiment_of(*whole)
    assert experiment.assumed.parameters == experiment.uncertainty.parameters
    assert experiment.assumed.parameters["alpha"] == 0.3
    assert experiment.assumed.parameters["kappa"] == 0.1
    adapt = experiment_of("controller.adapt.kd=${controller.adapt.kp}").controller.adapt
    assert adapt.kd == adapt.kp == experiment.controller.adapt.kp
    keys = ("plant=expression", "controller=mpc", "plant.parameters.K=${actuator.amplitude_max}")
    assert settings_of(*keys)["plant.parameters.K"] == 0.1


@pytest.mark.parametrize("launcher", ["basic", "joblib"])
@pytest.mark.long
def test_a_sweeps_folders_may_be_named_after_a_default(launcher):
    folders = ("hydra.sweep.dir=out", "hydra.sweep.subdir=kp${controller.kp}")
    keys = ("controller=fixed_pid,apid", "horizon_h=2", f"hydra/launcher={launcher}")
    done = command("-m", *keys, *folders, *QUICK)
    assert done.returncode == 0, done.stderr
    assert {path.name for path in Path("out").glob("kp*")} == {"kp0.0033", "kp0.002"}


def test_a_deleted_declaration_is_measured():
    settings = settings_of("~plant.scales.typical_amplitude", "controller=open_loop")
    assert settings["controller.amplitude"] == pytest.approx(0.0186, abs=1e-4)
    assert settings_of("~plant.presets", "controller=mpc")["controller.moves"] == 5


def test_a_plant_that_does_not_settle_as_it_declares_still_runs():
    assert simulate("plant.gamma_ext=1e-12", horizon_h=2).metrics["true_peak"] > 25
    with pytest.raises(SolverError, match="use a shorter step"):
        simulate("solver=fixed_step", "solver.dt_s=60")


@pytest.mark.parametrize(
    ("override", "alpha", "K"),
    [
        ("uncertainty.parameters.alpha=0.2", 0.2, 0.08),
        ("uncertainty.parameters={alpha:0.2}", 0.2, 0.08),
        ("~uncertainty.parameters.alpha", 0, 0.08),
        ("plant.uncertain=[alpha]", 0.08, 0),
    ],
)
def test_one_spread_can_be_changed_alone(override, alpha, K):
    spreads = experiment_of(override).uncertainty.parameters
    assert (spreads.get("alpha", 0), spreads.get("K", 0), spreads.get("h", 0)) == (alpha, K, 0)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("plant.scales.output_span=-1", "output_span=-1: is -1, but must be above 0"),
        ("plant.scales.output_span=wide", "uses wide, which is no parameter"),
        ("plant.scales.lowest=99", "must be less than highest"),
        ("plant.scales.direction=0", "direction=0: must be 1 or -1"),
        ("plant.scales.span=3", "span=3: no such key"),
        ("plant.scales.main_parameters=[gain]", "main_parameters=gain: must be one of"),
        ("plant.presets.mcp.moves=3", "did you mean mpc"),
        ("plant.presets.rapid.kq=3", "controller.kq=3: no such key"),
        ("plant.presets.rapid={1:2}", "controller.1=2: no such key"),
        ("controller.kp=scales.width", "controller.kp=scales.width: must be a valid number"),
    ],
)
def test_a_bad_declaration_names_its_cause(override, cause):
    with pytest.raises(InputError, match=cause):
        Job(compose([override])).check()


@pytest.mark.parametrize("choice", ["controller=mpc", "study=calibrate", "study=protocol"])
def test_no_class_has_a_default_that_conf_contradicts(choice):
    job = Job(compose([choice]))
    parts = [*vars(job.experiment).values(), job.study, job.options.log]
    parts.remove(job.experiment.plant)  # Its defaults are those of a plant that declares nothing.
    for part in parts:
        if isinstance(part, Settings):
            parts += vars(part).values()
            for name, field in type(part).model_fields.items():
                if field.default is not None and not field.is_required():
                    assert getattr(part, name) == field.default, name
