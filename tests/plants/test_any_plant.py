"""Controllers and studies on plants that they were not made for."""

import numpy as np
import pytest

import t4exp
from t4exp import InputError, make_env, simulate
from tests.support import antimony, real_data

REPRESSED = """
u = 0; r = 0; m = 4; y = 800
r' = 2*(u - r); m' = made/(1 + (r/half)^2) - 0.8*m; y' = 100*m - decay*y
made = 3.2; half = 0.3; decay = 0.5
"""
PLANTS = {
    "expression": lambda: ["plant=expression"],
    "inverse": lambda: antimony(REPRESSED, "setpoint=300", "horizon_h=60"),
    "nfat": lambda: [
        f"plant={real_data('BIOMD0000000678.xml')}",
        *[
            "plant.input=stimulus",
            "plant.output=tNFAT",
            "plant.time_unit=min",
            "setpoint=30",
            "horizon_h=4",
        ],
        *["actuator=hold", "actuator.window_min=5", "actuator.amplitude_max=1"],
    ],
}


@pytest.mark.parametrize(
    "name", ["inverse", *(pytest.param(x, marks=pytest.mark.slow) for x in ("expression", "nfat"))]
)
def test_untuned_mpc_is_near_the_limit_and_beats_the_best_constant(name):
    plant = PLANTS[name]()
    keys = ("study=compare", "study.controllers=[mpc]", "uncertainty=none", "population=1")
    found = t4exp.run(*plant, *keys).metrics
    assert found["mpc.true_iae_mean"] <= 1.3 * found["limit.true_iae"]

    search = ("study.max_overshoot_pct=null", "study.generations=6", "study.holdout_members=16")
    constant = t4exp.run(*plant, *search, study="tune", controller="open_loop", population=16)
    mpc = simulate(*plant, controller="mpc", population=32).members["true_iae"][16:]
    assert mpc.mean() < constant.metrics["objective"]


@pytest.mark.parametrize("controller", ["fixed_pid", "apid", "no_band_lock", "rapid"])
@pytest.mark.parametrize("name", PLANTS)
def test_each_pid_is_stable_untuned_and_ends_near_the_target_once_tuned(name, controller):
    keys = (*PLANTS[name](), f"controller={controller}", "uncertainty=none")
    samples = simulate(*keys).samples
    error = samples["output_true"] / samples["setpoint"] - 1
    assert np.abs(error[-10:]).max() < 0.1
    tuned = t4exp.run(
        *keys, "study.generations=3", "study.holdout_members=2", study="tune", population=2
    )
    assert abs(tuned.metrics["true_final_error_worst"]) < 0.1 * samples["setpoint"][0]


def test_the_run_says_what_it_scaled_and_keeps_what_was_set():
    keys = PLANTS["inverse"]()
    result = t4exp.run(
        *keys, "controller.kp=1e-4", "uncertainty.sensor.bias=0", controller="fixed_pid"
    )
    assert "settings were scaled to this plant" in result._repr_html_()
    assert result.tables["samples.csv"]["kp"][0] == 1e-4
    again = simulate(str(result.save("out") / "config.yaml"))
    assert again.metrics["true_iae"] == result.metrics["true_iae"]
    assert "scaled" not in t4exp.run(horizon_h=2)._repr_html_()


def test_other_studies_and_gymnasium_take_its_names():
    keys = PLANTS["inverse"]()
    found = t4exp.run(*keys, "study.sobol_samples=8", study="sensitivity", controller="fixed_pid")
    assert "sobol_total.decay_factor" in found.metrics
    run = t4exp.run(*keys, "plant.unit=nM", controller="mpc")
    assert run.plot().axes[0].get_ylabel() == "y (nM)"
    run.save("run")
    advice = t4exp.run(*keys, study="advise", data="run/samples.csv").metrics
    assert advice["next_amplitude"] == run.tables["samples.csv"]["amplitude"].iloc[-1]
    env = make_env(*keys)
    assert env.reset(seed=0)[1]["output_true"] == 800
    assert env.step(np.array([0.5]))[1] < 0


@pytest.mark.parametrize(
    "study", ["paper", "stability", "sbml", "waveform", "apid", "solver_noise"]
)
def test_a_study_of_the_thyroid_says_so(study):
    with pytest.raises(InputError, match="is about the thyroid alone"):
        t4exp.run(plant="expression", study=study)
