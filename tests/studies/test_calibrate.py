from pathlib import Path

import numpy as np
import pytest

from t4exp import InputError
from t4exp.analysis.calibration import Prior, Readings, calibrate
from t4exp.analysis.sensitivity import OpenLoopTrial
from t4exp.lab.log import read_log
from t4exp.output.files import write_csv
from t4exp.plants.thyroid.fast import precise
from t4exp.plants.thyroid.model import PARAMETERS
from tests.support import LAB_LOG, experiment_of, run_job


def held_out_scores(count, seed):
    """For each synthetic log, the RMSE and the share covered in its last 10 of 41 readings.

    The noise is 0.8, and all plant values but the exponents are up to 25% off nominal.
    """
    experiment, log = experiment_of(), read_log(LAB_LOG, 0.1)
    simulator, generator = precise(experiment.actuator, 1e-5), np.random.default_rng(seed)
    trial = OpenLoopTrial(simulator, experiment.plant, *log.stimulation(), 3600 * log.times_h)
    for _ in range(count):
        factors = [
            1 if name in ("n", "h") else generator.uniform(0.75, 1.25) for name in PARAMETERS
        ]
        t4 = (
            trial.t4(np.log([factors]))[0] + generator.uniform(-2, 2) + generator.normal(0, 0.8, 41)
        )
        readings, early = Readings(trial, t4, np.arange(41)), np.arange(41) < 31
        fit = calibrate(readings.only(early), Prior(log_sd=0.15, bias_sd=2, noise_sd=0.8))
        expected, reach = fit.predict(readings.only(~early))
        misses = np.abs(t4[~early] - expected)
        yield np.sqrt(np.mean(misses**2)), np.mean(misses <= reach)


def test_held_out_error_and_coverage_over_many_logs():
    rmse, coverage = np.mean(list(held_out_scores(12, seed=11)), axis=0)
    assert rmse <= 1.1
    assert 0.85 <= coverage <= 0.95


def test_the_example_log_gives_back_its_plant_as_files_that_run():
    metrics = run_job("fit", "study=calibrate", f"data={LAB_LOG}", "figures=true")
    truth = {
        "plant.alpha": 1.25 * 168.7624,
        "plant.gamma_ext": 0.009,
        "plant.a": 0.001,
        "uncertainty.sensor.bias": 1,
        "uncertainty.sensor.noise_sd": 0.8,
    }
    for key, value in truth.items():
        assert metrics[f"{key}_low"] < value < metrics[f"{key}_high"], key
    assert "alpha1, K, n, gamma1" in Path("fit/report.html").read_text(encoding="utf-8")

    files = ("plant=fit/plant.yaml", "uncertainty=fit/uncertainty.yaml")
    fitted = experiment_of(*files)
    assert fitted.plant.alpha == pytest.approx(metrics["plant.alpha"])
    assert fitted.assumed == fitted.uncertainty
    drawn = np.percentile(fitted.cultures(np.arange(4000))["alpha"], [5, 95])
    assert drawn == pytest.approx(
        [metrics["plant.alpha_low"], metrics["plant.alpha_high"]], rel=0.01
    )
    small = ("controller=fixed_pid", "population=4", "study.generations=2")
    tuned = run_job("tune", "study=tune", *files, *small)
    assert experiment_of("tune/tuned.yaml").plant == fitted.plant
    assert tuned["objective"] < tuned["start_objective"]


def test_a_log_with_no_stimulation():
    write_csv(Path("log.csv"), ["time_h", "amplitude", "t4"], [[t, 0, 4.1] for t in range(20)])
    with pytest.raises(InputError, match=r"no reading follows any stimulation.*add hours"):
        run_job("out", "study=calibrate", "data=log.csv")
