"""Held-out conditions, and another fit's values, on x' = dose·gain - decay·x."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from t4exp import InputError
from t4exp.studies.calibration.other_fit import values_in
from tests.fitting.tanks import fit, report, values_of, write_plate
from tests.support import column, rows_of, run_job

DOSES = {"low": 1, "middle": 2, "high": 4}
TIMES = np.arange(1.0, 9)


def exact(dose, gain=3, decay=0.3):
    return dose * gain / decay * (1 - np.exp(-decay * TIMES))


def write_problem(version=1, raised=0, own_scale=False):
    antimony = pytest.importorskip("antimony")
    antimony.loadAntimonyString("x' = dose*gain - decay*x; x = 0; dose = 0; gain = 1; decay = 1")
    Path("model.xml").write_text(antimony.getSBMLString(antimony.getMainModuleName()))
    generator = np.random.default_rng(0)
    prefix = "e_" if version == 2 else ""
    measured = [
        f"y {prefix}{name} {time} {level + generator.normal(0, 0.1) + raised * (name == 'high')}"
        f" {'scale' if own_scale and name == 'high' else 1}"
        for name, dose in DOSES.items()
        for time, level in zip(TIMES, exact(dose), strict=True)
    ]
    owner = "experimentId" if version == 2 else "simulationConditionId"
    fitted = [f"{name} log10 0.01 100 1 1" for name in ["gain", "decay", "scale"][: 2 + own_scale]]
    tables = {
        "parameter": ["parameterId parameterScale lowerBound upperBound nominalValue estimate"],
        "measurement": [f"observableId {owner} time measurement observableParameters", *measured],
        "observable": [
            "observableId observableFormula noiseFormula",
            "y observableParameter1_y*x 0.1",
        ],
        "condition": ["conditionId dose", *(f"{name} {dose}" for name, dose in DOSES.items())],
    }
    tables["parameter"] += fitted
    index = (
        "format_version: 1\nparameter_file: parameter.tsv\nproblems:\n- {sbml_files: [model.xml],"
        " condition_files: [condition.tsv], measurement_files: [measurement.tsv],"
        " observable_files: [observable.tsv]}"
    )
    if version == 2:
        tables["observable"] = [
            "observableId observableFormula noiseFormula observablePlaceholders",
            "y factor*x 0.1 factor",
        ]
        tables["condition"] = ["conditionId targetId targetValue"]
        tables["condition"] += [f"{name} dose {dose}" for name, dose in DOSES.items()]
        tables["experiment"] = ["experimentId time conditionId"]
        tables["experiment"] += [f"e_{name} 0 {name}" for name in DOSES]
        index = "format_version: 2.0.0\nmodel_files: {m: {location: model.xml, language: sbml}}\n"
        index += "\n".join(f"{kind}_files: [{kind}.tsv]" for kind in tables)
    for kind, rows in tables.items():
        Path(f"{kind}.tsv").write_text("\n".join(rows).replace(" ", "\t"))
    Path("problem.yaml").write_text(index)


def fit_problem(*keys, folder="fit", warnings=None):
    keys = ("study=calibrate", "data=problem.yaml", "study.starts=4", *keys)
    return run_job(folder, *keys, warnings=warnings)


@pytest.mark.parametrize(("version", "name"), [(1, "high"), (2, "high"), (2, "e_high")])
def test_a_held_out_condition_is_predicted_and_has_no_say(version, name):
    write_problem(version)
    metrics = fit_problem(f"study.holdout_cultures=[{name}]", "figures=true")
    assert metrics["fit_is_trusted"] == 1
    held_out = [row for row in rows_of("fit/predictions.csv") if row["held_out"] == "1"]
    errors = column(held_out, "output") - exact(4, **values_of())
    assert metrics["holdout_rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4)
    assert metrics["holdout_chi2"] == pytest.approx(np.sum(errors**2) / 0.1**2, rel=1e-4)
    assert metrics["bic"] - metrics["aic"] == pytest.approx(2 * np.log(16) - 4)

    write_problem(version, raised=6)
    assert fit_problem(f"study.holdout_cultures=[{name}]", folder="again")["fit_is_trusted"] == 0
    assert values_of("again") == values_of()
    assert "misses the held-out readings" in report("again")


def test_a_value_that_only_the_held_out_condition_has_is_named():
    write_problem(own_scale=True)
    assert fit_problem("study.holdout_cultures=[high]")["fit_is_trusted"] == 0
    assert "only the held-out conditions say anything of scale" in report()


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("study.holdout_cultures=[hgh]", "no measured condition.*did you mean high"),
        ("study.holdout_cultures=[low,middle,high]", "leaves no experiment"),
        ("study.stages.outliers=false", "a PEtab problem has none"),
        ("study.start_from=nowhere.csv", "the path of a fit's parameters.csv"),
        ("study.start_from=condition.tsv", "columns name and value"),
    ],
)
def test_keys_that_make_no_sense_are_refused(key, message):
    write_problem()
    with pytest.raises(InputError, match=message):
        fit_problem(key)


def test_a_problem_is_scored_at_another_fits_values_and_what_they_lack_is_said():
    write_problem()
    fitted = fit_problem()
    scoring = ("study.start_from=fit/parameters.csv", "study.starts=0")
    assert fit_problem(*scoring, folder="again")["log_likelihood"] == fitted["log_likelihood"]
    assert Path("again/inputs/fit/parameters.csv").exists()
    write_problem(own_scale=True)
    warnings = []
    fit_problem(*scoring, folder="other", warnings=warnings)
    assert warnings == ["study.start_from lacks scale, which stay as given"]


@pytest.mark.parametrize("text", ["Name;Value\r\ngain;2.5\r\n", "name\tvalue\ngain\t 2.5"])
def test_values_may_come_as_a_spreadsheet_saves_them_but_with_no_decimal_comma(text):
    Path("values.csv").write_text(text)
    assert values_in("values.csv") == {"gain": 2.5}
    Path("values.csv").write_text(text.replace(".", ","))
    with pytest.raises(InputError, match="row 2 needs a name, and a value with a decimal point"):
        values_in("values.csv")


def test_a_log_is_scored_at_another_fits_values_with_its_start_and_bias():
    write_plate([3], start=4)
    fitted = fit("study.fit=[gain,decay,x,sensor_bias]")
    warnings = []
    scoring = ("study.start_from=fit/parameters.csv", "study.starts=0")
    scored = fit(*scoring, folder="again", warnings=warnings)
    assert scored["fit_rmse"] == pytest.approx(fitted["fit_rmse"], rel=1e-4)
    assert warnings == [
        "the held-out scores are only honest if the fit behind study.start_from has not seen those"
        " readings"
    ]
    exported = [yaml.safe_load(Path(own, "plant.yaml").read_text()) for own in ("fit", "again")]
    assert exported[1]["initial"] == exported[0]["initial"] != {}
