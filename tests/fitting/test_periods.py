"""What a PEtab condition means at the start and in later periods, and when all is steady."""

from pathlib import Path

import pytest
import yaml

from t4exp.errors import InputError, SolverError
from t4exp.fitting.parameters import Choices
from t4exp.fitting.petab.fit import fit_petab
from t4exp.fitting.petab.reader import read_petab
from t4exp.fitting.result import Effort
from tests.support import CASES

each_version = pytest.mark.parametrize("version", [1, 2])
INF = float("inf")


def fitted(path, starts=0):
    return fit_petab(read_petab(path, Choices()), Effort(starts, True, "none", 0))


def problem(version, model, reads, then, before=None, later=None, k=5):
    """One experiment: the condition `then` at time 0, `before` it until steady, and `later` at 5.

    `reads` has pairs of a formula and a time. The table of parameters has k alone.
    """
    conditions = {"before": before, "then": then, "later": later}
    conditions = {name: changes for name, changes in conditions.items() if changes is not None}
    bounds = {"parameterId": "k", "lowerBound": 0, "upperBound": 1e9, "nominalValue": k}
    tables = {
        "parameter": [bounds | {"estimate": 1, "parameterScale": "lin"}],
        "observable": [
            {"observableId": f"y{index}", "observableFormula": formula, "noiseFormula": 1}
            for index, (formula, _) in enumerate(reads)
        ],
    }
    if version == 1:
        own = {"simulationConditionId": "then"}
        own["preequilibrationConditionId"] = "" if before is None else "before"
        tables["condition"] = [{"conditionId": name} | row for name, row in conditions.items()]
    else:
        own = {"experimentId": "e"}
        starts = {"before": -INF, "then": 0, "later": 5}
        tables["experiment"] = [
            own | {"time": starts[name], "conditionId": name if changes else ""}
            for name, changes in conditions.items()
        ]
        tables["condition"] = [
            {"conditionId": name, "targetId": target, "targetValue": value}
            for name, changes in conditions.items()
            for target, value in changes.items()
        ]
    tables["measurement"] = [
        own | {"observableId": f"y{index}", "time": time, "measurement": 1}
        for index, (_, time) in enumerate(reads)
    ]
    index = {"format_version": version, "sbml_files": ["model.ant"]}
    for kind, rows in tables.items():
        header = list(dict.fromkeys(name for row in rows for name in row))
        lines = [header, *([str(row.get(name, "")) for name in header] for row in rows)]
        Path(f"{kind}.tsv").write_text("\n".join(map("\t".join, lines)))
        index[f"{kind}_files"] = [f"{kind}.tsv"] if rows else []
    Path("model.ant").write_text(model)
    Path("problem.yaml").write_text(yaml.dump(index))
    return "problem.yaml"


def simulated(*arguments, **keys):
    return fitted(problem(*arguments, **keys)).expected.mean


@pytest.mark.parametrize("case", ["v1_derived", "v1_slow_steady", "v2_initial", "v2_volume"])
def test_these_problems_give_their_measurements(case):
    found = fitted(CASES / "petab" / case / "p.yaml")
    assert found.expected.mean == pytest.approx(found.problem.readings.measured, rel=1e-7)


def test_a_parameter_is_fitted_through_a_derived_value():
    petab = read_petab(CASES / "petab/v1_derived/p.yaml", Choices())
    assert fit_petab(petab, Effort(2, False, "none", 0)).value_of("k") == pytest.approx(5)


@each_version
@pytest.mark.parametrize(
    ("definitions", "rate"),
    [
        ("k = 1; d = 2*k", 10),
        ("k = 1; d := 2*k", 10),
        ("k = 1; a = k + 1; b := 3*a; d = b*k", 90),
        ("k = 0; d = 1/k", 0.2),  # The file's own value is infinite.
        ("k = 1; species $d; d = 2*k", 10),
        ("k = 1; compartment d; d = 2*k", 10),
        ("k = 1; B' = 1; B = k; d := 2*B", 10),
    ],
)
def test_a_condition_that_names_a_derived_value_follows_the_table(version, definitions, rate):
    model = f"A' = rate; A = 0; rate = 1; {definitions}"
    assert simulated(version, model, [("A", 2)], {"rate": "d"}) == pytest.approx([2 * rate])


@each_version
@pytest.mark.parametrize("sign", ["=", ":="])
@pytest.mark.parametrize("before", [None, {"rate": 0, "a": "k"}])
def test_a_derived_value_follows_the_rest_of_its_condition(version, sign, before):
    model = f"A' = rate; A = 0; rate = 1; a = 1; d {sign} 2*a"
    found = simulated(version, model, [("A", 1), ("d", 1)], {"rate": "d", "a": "k"}, before)
    assert found == pytest.approx([10, 10])


@each_version
def test_the_changes_of_a_condition_are_made_at_once(version):
    found = simulated(version, "a = 1; b = 2", [("a", 1), ("b", 1)], {"a": "b", "b": "a"})
    assert found == pytest.approx([2, 1])


@each_version
def test_a_condition_that_defines_a_value_by_itself_is_refused(version):
    with pytest.raises(InputError, match=r"condition\.tsv, row 2, .* circle of definitions"):
        simulated(version, "a = 1; d = 2*a", [("a", 1)], {"a": "d"})


def test_a_state_is_not_named_after_pre_equilibration_in_version_1():
    with pytest.raises(InputError, match="before or after the pre-equilibration"):
        simulated(1, "A' = 1 - A; A = 0; a = 1", [("a", 1)], {"a": "A"}, before={})


@each_version
@pytest.mark.parametrize(
    "derived",
    [
        "d = 2*a",
        "species $d; d = 2*a",
        "const species d; d = 2*a",
        "substanceOnly species $d; d = 2*a",
        "compartment d; d = 2*a",
        "e = a; d := 2*e",
        "d' = 0; d = 2*a",
    ],
)
def test_initial_assignments_are_not_evaluated_again_after_pre_equilibration(version, derived):
    found = simulated(version, f"a = 1; {derived}", [("d", 1), ("a", 1)], {"a": 7}, {"a": "k"})
    assert found == pytest.approx([10, 7])


def test_an_empty_cell_of_version_1_resets_a_parameter_but_keeps_a_species():
    reads = [("a", 1), ("S", 1), ("V", 1)]
    model = "compartment V = 1; species $S in V; S = 1; a = 1"
    assert simulated(1, model, reads, {}, {"a": 2, "S": 3, "V": 4}) == pytest.approx([1, 3, 4])


def test_an_initial_assignment_sees_the_time_at_which_its_experiment_starts():
    problem(2, "d = time + 1", [("d", 9)], None, later={})
    assert fitted("problem.yaml").expected.mean == pytest.approx([6])


def test_a_value_that_no_condition_of_an_experiment_gives_is_not_made_up():
    with pytest.raises(SolverError, match="cannot be simulated"):
        simulated(2, "a = 1", [("a*gain", 1)], {}, later={"gain": 2})


@each_version
@pytest.mark.parametrize("kind", ["species $S", "const species S", "species S"])
@pytest.mark.parametrize("start", ["S = 3", "S = 6/V"])
def test_a_species_keeps_its_concentration_when_a_condition_sets_the_volume(version, kind, start):
    model = f"compartment V = 2; {kind} in V; {start}; substanceOnly species $N in V; N = 2*V"
    found = simulated(version, model, [("S", 1), ("N", 1)], {"V": 8}, before={})
    assert found == pytest.approx([3, 4])


@pytest.mark.parametrize(
    ("changes", "exact"), [({"V": 2}, [1, 2 / 3]), ({"S": 4}, [4, 24 / 7]), ({}, [1, 6 / 7])]
)
def test_a_boundary_species_is_diluted_by_growth_but_not_by_a_condition(changes, exact):
    model = "compartment V = 1; V' = 1; species $S in V; S = 6"
    assert simulated(2, model, [("S", 5), ("S", 6)], {}, later=changes) == pytest.approx(exact)


EXCHANGE = "species A, B; A -> B; 30*A - 10*B; A = 4; B = 0"
FOLLOWS = "A' = goal - A; A = 1"
STEADY = {
    "slow": ("A' = 1e-10*(20 - A); A = 100", 20),
    "slower than rounding": ("A' = 1e-19*(20 - A); A = 100", 20),
    "slow and near": ("A' = 1e-7*(100.01 - A); A = 100", 100.01),
    "slow behind fast": ("A' = 100*(B - A); B' = 1e-13*(7 - B); A = 0; B = 1", 7),
    "a slow leak from a fast exchange": (f"{EXCHANGE}; -> B; 1e-9*(6 - B)", 2),
    "a conserved total": (EXCHANGE, 1),
    "slow and conserved": ("species A, B; A -> B; 1e-12*(3*A - B); A = 4; B = 0", 1),
    "a catalyst's rounding": ("species A, B, C; A -> B; 1e-3*(3*A - B); A + C -> A + C; 77.7*A*C;"
                              " A = 4; B = 0; C = 1.3", 1),
    "a saddle that is left late": ("A' = (A - 1)*(3 - A); A = 1 + 1e-7", 3),
    "a small seed": ("A' = 1e-11*A*(1 - A/3); A = 1e-6", 3),
    "no seed": ("A' = A*(1 - A); A = 0", 0),
    "a slow tail": ("species A, B; 2 B -> A; B^2; A = 0; B = 2", 1),
    "a slower tail": ("species A, B; B -> A; B^4/(1 + B^4); A = 0; B = 2", 2),
    "held by a switch": ("A' = piecewise(1, A < 2, -1); A = 1", 2),
    "a root of what runs out": ("species A, B; B -> A; B + B^2.5; A = 0; B = 2", 2),
    "a late event": (f"{FOLLOWS}; goal = 1; at time > 1e6: goal = 4", 4),
    "two events": (f"{FOLLOWS}; goal = 1; at time > 50: goal = 2; at time == 5e4: goal = 3", 3),
    "a late dose to a total": (f"{EXCHANGE}; at time > 1e5: B = B + 4", 2),
    "a delayed event": (f"{FOLLOWS}; goal = 2; at 1e5 after A > 1.5: goal = 3", 3),
    "an event after a slow rise": (f"{FOLLOWS}; goal = 1; B' = 1e-11*(2 - B); B = 1;"
                                   " at B > 1.5: goal = 4", 4),
    "a late step": (f"{FOLLOWS}; goal := piecewise(1, time < 1e5 || time < 10, 4)", 4),
    "a late pulse": ("A' = piecewise(2, time > 3e4 && time < 3e4 + 1, 0); A = 1", 3),
    "a late bell": ("A' = exp(-(time - 3000)^2)/sqrt(pi); A = 1", 2),
    "a late sigmoid": (f"{FOLLOWS}; goal := 1 + 3/(1 + exp(500 - time/10))", 4),
    "a saturating clock": (f"{EXCHANGE}; B -> A; 20*B*time/(1 + time)", 2),
    "a fading source": ("A' = 1/(1 + time)^2; A = 1", 2),
    "a wave of no height": (f"{FOLLOWS}; goal := 2 + (k - 5)*sin(time); k = 1", 2),
    "doses of nothing": (f"{FOLLOWS}; goal = 2; k = 1; at sin(time) > 0.5: A = A + (k - 5)", 2),
}  # fmt: skip
UNSTEADY = {
    "slow growth": "A' = 1e-12; A = 1",
    "logarithmic growth": "A' = 1/(1 + time); A = 1",
    "a late wave": f"{FOLLOWS}; goal := piecewise(1, time < 1e3, 1 + sin(time))",
    "rare doses": f"{FOLLOWS}; goal = 1; at sin(time/1e3) < -0.5: A = A + 1",
    "a late ramp": "A' = piecewise(0, time < 1e4, 1); A = 1",
}


@pytest.mark.parametrize("name", STEADY)
def test_a_steady_state_is_one_that_will_remain_so(name):
    model, exact = STEADY[name]
    after = simulated(1, model, [("A", INF)], {})
    before = simulated(2, model, [("A", 0)], {}, before={})
    assert [*after, *before] == pytest.approx([exact, exact], rel=1e-6)


@pytest.mark.parametrize("name", UNSTEADY)
def test_a_model_with_no_steady_state_is_said_to_have_none(name):
    with pytest.raises(SolverError, match="no steady state"):
        simulated(2, UNSTEADY[name], [("A", INF)], {})
