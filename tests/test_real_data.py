"""Other people's models and measurements. docs/real-data.md gives their sources."""

import numpy as np
import pandas
import pytest

import t4exp
from t4exp import simulate
from t4exp.benchmark import published
from tests.support import ROOT, experiment_of, real_data

LEMOS = [
    "study=calibrate",
    "plant=expression",
    "actuator=hold",
    "actuator.window_min=10",
    "actuator.amplitude_max=480",
    "log.culture=series",
    "log.amplitude=green_s_per_600s",
    "log.reading=fl_per_od",
]
HEATER = [
    "plant.input=Q",
    "plant.output=sensor",
    "plant.time_unit=s",
    "actuator=hold",
    "actuator.window_min=0.25",
    "actuator.amplitude_max=100",
    "log.time=Time",
    "log.time_unit=s",
    "log.amplitude=Q1",
    "log.reading=T1",
]


@pytest.mark.parametrize(("folder", "stride"), [("ode", 20), ("events", 8), ("comp", 5)])
def test_cases_of_the_sbml_suite_agree(folder, stride):
    for path in published.suite_files(real_data(f"sbml-suite/{folder}"))[::stride]:
        assert published.suite_case(path) == published.AGREES, path.name


@pytest.mark.slow
def test_a_sum_of_amounts_from_zero_under_a_hill_term_is_followed():
    assert published.biomodel(real_data("biomodels/BIOMD0000000833.xml")) == published.AGREES


@pytest.mark.parametrize(("kind", "rmse"), [("step", 0.080), ("pulse", 0.135)])
def test_fujitas_model_predicts_its_measurements(kind, rmse):
    def table(name):
        return pandas.read_csv(real_data(f"fujita/{name}_Fujita_SciSignal2010.tsv"), sep="\t")

    values = table("parameters").set_index("parameterId")["nominalValue"]
    conditions = table("experimentalCondition").set_index("conditionId")
    keys = [
        f"plant={real_data('fujita/model_Fujita_SciSignal2010.xml')}",
        "plant.input=EGF",
        "plant.time_unit=s",
    ]
    keys += [
        f"plant.parameters.{name}={x}"
        for name, x in values.items()
        if not name.startswith("scaling")
    ]
    keys += [
        "actuator=hold",
        "actuator.window_min=1",
        "actuator.amplitude_max=30",
        "uncertainty=none",
    ]
    outputs = {"pEGFR_tot": "pEGFR+pEGFR_Akt", "pAkt_tot": "pAkt+pAkt_S6", "pS6_tot": "pS6"}
    misses = []
    for name, measured in table(f"measurementData_{kind}").groupby("observableId"):
        experiment = experiment_of(*keys, f"plant.output={outputs[name]}")
        cultures = experiment.plant.cultures()
        for condition, rows in measured.groupby("simulationConditionId"):
            level, end_s = conditions.loc[condition, ["EGF_0", "EGF_end"]]
            state = experiment.plant.initial_state(cultures)
            times_s = rows["time"].to_numpy(float)
            _, output = experiment.model.one_loop.follow(
                cultures, state, np.array([0.0, end_s]), np.array([level, 0.0]), times_s
            )
            misses += list(values[f"scaling_{name}"] * output[0] - rows["measurement"])
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(rmse, abs=5e-4)


@pytest.mark.parametrize(("amplitude", "level"), [(0.1, 20.21), (0.3, 36.98), (1, 52.09)])
def test_the_nfat_model_settles_where_libroadrunner_does(amplitude, level):
    plant = {
        "file": real_data("BIOMD0000000678.xml"),
        "input": "stimulus",
        "output": "tNFAT",
        "time_unit": "min",
    }
    keys = ("actuator=hold", "actuator.amplitude_max=1", f"controller.amplitude={amplitude}")
    found = simulate(*keys, plant=plant, controller="open_loop", uncertainty="none", horizon_h=20)
    assert found.trajectory["output_true"][-1] == pytest.approx(level, abs=0.01)


@pytest.mark.parametrize(("n", "most"), [pytest.param(2, 836, marks=pytest.mark.slow), (3, 670)])
def test_held_out_wells_of_real_cells_are_predicted(n, most):
    """The limits are what release 0.3 reached."""
    wells = f"study.holdout_cultures=[G{n},R{n},SP1_{n},SP2_{n}]"
    fit = t4exp.run(*LEMOS, wells, data=real_data("lemos/plate.csv"))
    found = fit.metrics
    assert found["holdout_rmse"] <= most
    assert found["holdout_coverage_pct"] >= 80
    assert (found["fit_is_trusted"], found["cultures"]) == (1, 8)

    fitted = [f"{group}={fit.save('fit')}/{group}.yaml" for group in ("plant", "uncertainty")]
    keys = ("study=advise", *fitted, *LEMOS[-3:], "setpoint=11500")
    estimates = t4exp.run(*keys, data=real_data("lemos/plate.csv")).tables["estimates.csv"]
    assert estimates["sensor_state"].max() < 2  # No sensor is ever flagged.

    keys = (*fitted, "setpoint=11500", "horizon_h=4", "population=100", "safety.enabled=true")
    in_dim_light = simulate(*keys, controller="fixed_pid", seed=0).members
    assert in_dim_light["sensor_flagged"].sum() <= 2  # 5 if the prior's tail is left out


def test_a_real_heater_is_fitted_and_another_test_of_it_predicted():
    data = real_data("tclab/tclab_sine_test_5min_period.csv")
    keys = ("study=calibrate", "study.profiles=none", f"plant={ROOT / 'docs/heater.ant'}")
    with pytest.warns(UserWarning, match="not trusted"):
        fit = t4exp.run(*HEATER, *keys, data=data)
    assert "The residuals run in streaks" in fit._repr_html_()
    step = pandas.read_csv(real_data("tclab/tclab_step_test.csv"))
    keys = ("controller=open_loop", "controller.amplitude=50", "uncertainty=none", "horizon_h=0.25")
    start = f"plant.parameters.room={step['T1'][0]}"
    experiment = experiment_of(f"plant={fit.save('fit')}/plant.yaml", start, *keys)
    cultures = experiment.plant.cultures()
    times_s = step["Time"].to_numpy()
    _, output = experiment.model.one_loop.follow(
        cultures, experiment.plant.initial_state(cultures), times_s, step["Q1"].to_numpy(), times_s
    )
    predicted = np.sqrt(np.mean((output[0] - step["T1"]) ** 2))

    assert fit.metrics["fit_rmse"] <= 0.27
    assert predicted <= 0.8
