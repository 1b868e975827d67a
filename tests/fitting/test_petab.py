"""PEtab problems: small ones with closed forms, and other people's."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import stats

import t4exp
from t4exp import InputError
from t4exp.fitting.parameters import Choices
from t4exp.fitting.petab.fit import fit_petab
from t4exp.fitting.petab.reader import read_petab
from t4exp.fitting.result import Effort
from t4exp.plants.equations.formulas import parse_formula
from tests.support import real_data, rows_of, run_job

MODEL = "A' = -k*A; A = a0; k = 1; a0 = 2"
TABLES = {
    "parameters": "parameterId parameterScale lowerBound upperBound nominalValue estimate\n"
    "k log10 0.01 100 0.5 1",
    "conditions": "conditionId a0\nc 4",
    "observables": "observableId observableFormula noiseFormula\nobs A 0.1",
    "measurements": "observableId simulationConditionId time measurement\n"
    "obs c 1 2.0\nobs c 2 1.0\nobs c 3 0.5",
}
PUBLISHED = {
    "Bachmann": 418.406,
    "Boehm": -138.222,
    "Brannmark": -141.889,
    "Bruno": 46.688,
    "Crauste": -190.965,
    "Elowitz": 63.203,
    "Fiedler": 58.584,
    "Fujita": 53.084,
    "Sneyd": 319.792,
    "Zheng": 278.334,
}


def solve(*overrides, **tables):
    Path("model.ant").write_text(MODEL)
    for name, text in (TABLES | tables).items():
        Path(f"{name}.tsv").write_text(text.replace(" ", "\t"))
    files = {f"{name[:-1]}_files": [f"{name}.tsv"] for name in list(TABLES)[1:]}
    problem = {"format_version": 1, "parameter_file": "parameters.tsv"}
    problem["problems"] = [files | {"sbml_files": ["model.ant"]}]
    Path("problem.yaml").write_text(yaml.dump(problem))
    return run_job("fit", "study=calibrate", "data=problem.yaml", *overrides)


def scored(path):
    fit = fit_petab(read_petab(path, Choices()), Effort(0, True, "none", 0))
    readings = fit.problem.readings
    return readings.log_likelihood(fit.expected), readings.chi2(fit.expected)


def published(name):
    return next(real_data("petab/problems").glob(f"{name}*/{name}*.yaml"))


def test_a_decay_is_fitted_and_its_plant_runs():
    assert solve("study.starts=4", "figures=true")["chi2"] < 1e-4
    (row,) = rows_of("fit/parameters.csv")
    assert float(row["value"]) == pytest.approx(np.log(2), rel=1e-3)
    simulated = Path("fit/simulations.tsv").read_text().splitlines()
    assert simulated[0].endswith("measurement\tsimulation")
    assert float(simulated[2].split("\t")[-1]) == pytest.approx(1, rel=1e-3)
    keys = ("plant=fit/plant.yaml", "plant.input=null", "plant.output=A", "plant.time_unit=h")
    run = t4exp.simulate(*keys, uncertainty="none", horizon_h=1)
    assert run.trajectory["output_true"][-1] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("scale", "distribution", "density"),
    [
        ("lin", "normal", lambda mean: stats.norm(mean, 0.1)),
        ("lin", "laplace", lambda mean: stats.laplace(mean, 0.1)),
        ("log", "normal", lambda mean: stats.lognorm(0.1, 0, mean)),
        ("log10", "laplace", lambda mean: stats.loglaplace(1 / (0.1 * np.log(10)), 0, mean)),
    ],
)
def test_each_noise_model_has_its_density(scale, distribution, density):
    header = (
        "observableId observableFormula noiseFormula observableTransformation noiseDistribution"
    )
    metrics = solve("study.starts=0", observables=f"{header}\nobs A 0.1 {scale} {distribution}")
    expected = density(4 * np.exp(-0.5 * np.arange(1, 4))).logpdf([2, 1, 0.5]).sum()
    assert metrics["log_likelihood"] == pytest.approx(expected, rel=1e-6)


def test_a_tight_prior_holds_the_value():
    header, row = TABLES["parameters"].split("\n")
    table = f"{header} objectivePriorType objectivePriorParameters\n{row} parameterScaleNormal"
    solve("study.starts=2", parameters=f"{table} 0;0.0001")
    assert float(rows_of("fit/parameters.csv")[0]["value"]) == pytest.approx(1, rel=1e-3)


def test_the_simulations_of_several_files_are_a_table_that_the_library_reads():
    petab = pytest.importorskip("petab")
    observables = "observableId observableFormula noiseFormula\nobs A 0.1\n"
    observables += "line observableParameter1_line*A+observableParameter2_line 0.1"
    solve("study.starts=0", observables=observables)
    header = "time measurement observableId simulationConditionId observableParameters datasetId"
    Path("more.tsv").write_text(f"{header}\n0 -3 line c -1;k -dox".replace(" ", "\t"))
    index = yaml.safe_load(Path("problem.yaml").read_text())
    index["problems"][0]["measurement_files"].append("more.tsv")
    Path("problem.yaml").write_text(yaml.dump(index))
    metrics = run_job("both", "study=calibrate", "data=problem.yaml", "study.starts=0")

    simulated = petab.get_simulation_df("both/simulations.tsv")
    last = simulated.iloc[-1]
    assert (last["observableParameters"], last["datasetId"]) == ("-1;k", "-dox")
    assert last["simulation"] == pytest.approx(-3.5)
    observed = petab.get_observable_df("observables.tsv")
    petab.lint.check_measurement_df(simulated, observed)
    tables = (simulated.drop(columns="simulation"), simulated, observed)
    llh = petab.calculate_llh(*tables, petab.get_parameter_df("parameters.tsv"))
    assert llh == pytest.approx(metrics["log_likelihood"])


MEANINGS = {
    "2^3^2": 512,
    "-2^2": -4,
    "2^-1^2*4": 2,
    "2*-3 - -1": -5,
    "8/4/2 - 1 - 1": -1,
    "log(8,2)": 3,
    "1e1**2": 100,
    "piecewise(1,!(2>1),7)": 7,
    "1<2==1": 1,
    "3>2>1": 0,
    "2==2<2": 1,
    "1+1!=2": 0,
    "1||1&&0": 0,
    "0&&0||1": 1,
    "0||2<3": 1,
    "2&&3": 1,
    "!0+1": 2,
    "!2^0": 0,
    "-!0": -1,
}


@pytest.mark.parametrize("text", MEANINGS)
def test_formulas_have_petabs_meaning(text):
    assert parse_formula(text).value == pytest.approx(MEANINGS[text])


@pytest.mark.parametrize(
    "text", ["", "a b", "1+", "(a", "a)", "()", "a,b", "exp(a,b)", "pow(a)", "min()", "2(a)", "a=b"]
)
def test_what_is_no_formula_is_refused(text):
    with pytest.raises(InputError):
        parse_formula(text)


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("observables", "A 0.1", "open('made','w') 0.1", "row 2, observableFormula: .* the sign '"),
        ("observables", "A 0.1", "exit(1) 0.1", "uses the function exit"),
        ("observables", "A 0.1", "B 0.1", "observables.tsv, row 2, .* uses B"),
        ("measurements", "c 2", "d 2", "measurements.tsv, row 3, simulationConditionId: 'd'"),
        ("measurements", "0.5", "0,5", "row 4, measurement: '0,5' is not a number"),
        ("measurements", "c 1", "c -1", "row 2, time: .* before"),
        ("measurements", " time ", " hour ", "the header has no column time"),
        ("parameters", "0.01 100", "100 0.01", "parameters.tsv, row 2, lowerBound"),
        ("parameters", "0.5 1", "0.5 1\nk lin 0 1 1 0", "row 3, parameterId: 'k' stands in row 2"),
        ("conditions", "a0", "b0", "conditions.tsv, row 2, .* sets b0"),
    ],
)
def test_a_bad_table_gets_its_file_row_and_cause(table, old, new, message):
    with pytest.raises(InputError, match=message):
        solve(**{table: TABLES[table].replace(old, new)})
    assert not Path("made").exists()


@pytest.mark.parametrize("suite", ["suite-v1", "suite-v2"])
def test_every_case_of_the_suite_agrees(suite):
    solutions = sorted(real_data(f"petab/{suite}").glob("*/*_solution.yaml"))
    assert len(solutions) >= 20
    for path in solutions:
        solution = yaml.safe_load(path.read_text())
        found = scored(str(path).replace("_solution", ""))
        assert found == pytest.approx((solution["llh"], solution["chi2"]), abs=1e-3), path.name


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_values_have_their_published_likelihood(name):
    assert scored(published(name))[0] == pytest.approx(PUBLISHED[name], abs=0.01)


@pytest.mark.parametrize("name", ["Bruno", pytest.param("Boehm", marks=pytest.mark.slow)])
def test_starts_within_the_bounds_reach_the_published_optimum(name):
    metrics = run_job(
        "fit", "study=calibrate", f"data={published(name)}", "study.start_from=bounds"
    )
    assert metrics["log_likelihood"] == pytest.approx(PUBLISHED[name], abs=0.1)
