"""Other people's models, solved by us and compared with their known results.

`make check-published` prints the table. docs/real-data.md says where the files come from.
"""

import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from t4exp.api import simulate
from t4exp.errors import T4expError, import_extra
from t4exp.output.outcome import Table, TableCell
from t4exp.output.terminal import render
from t4exp.plants.equations.document import Sbml
from t4exp.plants.equations.file import FilePlant
from t4exp.plants.equations.modules import open_model, read_files
from t4exp.plants.equations.plant import values_of
from t4exp.plants.equations.solving import Precision, solve_batch, unstimulated
from t4exp.plants.equations.trial import least_peaks_without_input
from t4exp.settings import Array, Columns

AGREES = "agree"
WRONG = "wrong"
REFUSED = "refused"
NOT_COUNTED = "not counted"  # libRoadRunner does not agree with itself
_NO_INPUT = ("plant.input=null", "uncertainty=none", "actuator=hold")
_ALLOWED_SHARE = 5e-3  # of the species' largest size
_COMPARED_POINTS_PCT = 99  # An event may fall on either side of a point.
_HOURS = 10


def verdict_of(check: Callable[[Path], str], path: Path) -> str:
    """Return the check's verdict, with the cause if the model is refused."""
    try:
        return check(path)
    except T4expError as error:
        return f"{REFUSED}: {error}"


def suite_case(path: Path) -> str:
    """Judge a case of the SBML Test Suite by its own tolerances."""
    import pandas

    stem = path.with_name(path.name[:5])
    lines = Path(f"{stem}-settings.txt").read_text().splitlines()
    pairs = (line.partition(":") for line in lines)
    settings = {key: value.replace(",", " ").split() for key, _, value in pairs}
    expected = pandas.read_csv(f"{stem}-results.csv", skipinitialspace=True)
    expected = expected.rename(columns=str.strip)
    times_s = expected.iloc[:, 0].to_numpy(float)
    opened = open_model(read_files(path))

    names = settings["variables"]
    formulas = [_as_asked(opened.document.getModel(), name, settings["amount"]) for name in names]
    for name, ours in zip(names, _formulas_at(path, formulas, times_s), strict=True):
        theirs = expected[name].to_numpy(float)
        relative = float(settings["relative"][0])
        absolute = float(settings["absolute"][0])
        if not np.allclose(ours, theirs, relative, absolute, equal_nan=True):
            return f"{WRONG}: {name}"
    return AGREES


def _as_asked(model: Sbml, name: str, amounts: list[str]) -> list[tuple[str, int]]:
    """The symbols, with their powers, whose product is the amount or the concentration."""
    species = model.getSpecies(name)
    power = (name in amounts) - species.getHasOnlySubstanceUnits() if species else 0
    return [(name, 1), (species.getCompartment(), power)] if power else [(name, 1)]


def _formulas_at(path: Path, formulas: list[list[tuple[str, int]]], times_s: Array) -> list[Array]:
    def plant_of(output: str) -> FilePlant:
        return FilePlant(file=str(path), input=None, output=output, time_unit="s")

    plant = plant_of("time")
    cultures = plant.cultures()
    start = plant.initial_state(cultures)
    least_peaks = least_peaks_without_input(plant.system, cultures, start, times_s[-1])
    rollouts = unstimulated(cultures, start, 0.0, times_s)
    answers = solve_batch(plant.system, rollouts, Precision(1e-8, least_peaks), keeps_states=True)
    states = answers.states_on_the_way[0]
    named = plant.named_states(cultures, states, times_s, np.zeros((1, 1)))

    def values(name: str) -> Array:
        if name in named:
            return named[name]
        other = plant_of(name)
        return values_of(
            other.system, other.system.outputs, other.cultures(), states, times_s, 0.0
        )[0]

    return [np.prod([values(name) ** power for name, power in parts], axis=0) for parts in formulas]


def biomodel(path: Path) -> str:
    """Run a model for ten of its units of time, and compare the species that varies most."""
    try:
        loose, tight = (_by_roadrunner(path, tolerance) for tolerance in (1e-8, 1e-10))
    except RuntimeError:
        return NOT_COUNTED
    variation = {
        name: np.ptp(values) / (np.abs(values).max() or 1) for name, values in tight.items()
    }
    name = max(variation, key=lambda name: np.nan_to_num(variation[name]), default="")
    if not name or not variation[name] or not _agree(loose[name], tight[name]):
        return NOT_COUNTED
    keys = [f"plant={path}", f"plant.output='{name}'", "plant.time_unit=h", f"horizon_h={_HOURS}"]
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        ours = simulate(*keys, *_NO_INPUT).trajectory["output_true"]
    doubted = any("Doubt" in str(doubt.message) for doubt in doubts)
    return (AGREES if _agree(ours, tight[name]) else WRONG) + (
        f": doubted {name}" if doubted else ""
    )


def _agree(values: Array, exact: Array) -> bool:
    gap = np.percentile(np.abs(values - exact), _COMPARED_POINTS_PCT)
    return bool(gap <= _ALLOWED_SHARE * np.abs(exact).max())


def _by_roadrunner(path: Path, tolerance: float) -> Columns:
    """Each species and each value under a rate rule, as its symbol means it, every minute."""
    roadrunner = import_extra("roadrunner", "benchmark")
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    libsbml = import_extra("libsbml", "sbml")
    document = libsbml.readSBMLFromFile(str(path))
    model = document.getModel()
    for event in model.getListOfEvents():  # libRoadRunner steps over `time == x`.
        trigger = event.getTrigger().getMath()
        is_equality = trigger.getType() == libsbml.AST_RELATIONAL_EQ
        if is_equality and trigger.getChild(0).getType() == libsbml.AST_NAME_TIME:
            trigger.setType(libsbml.AST_RELATIONAL_GEQ)
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    selections = {
        rule.getVariable(): rule.getVariable() for rule in model.getListOfRules() if rule.isRate()
    }
    for species in model.getListOfSpecies():
        name = species.getId()
        selections[name] = name if species.getHasOnlySubstanceUnits() else f"[{name}]"
    runner.integrator.relative_tolerance = tolerance
    runner.integrator.absolute_tolerance = tolerance * 1e-4
    runner.timeCourseSelections = ["time", *selections.values()]
    result = np.array(runner.simulate(0, _HOURS, 60 * _HOURS + 1))
    return dict(zip(selections, result.T[1:], strict=True))


def suite_files(folder: Path) -> list[Path]:
    """Return the model of each case in a folder of the suite."""
    return sorted(folder.glob("[0-9]*-sbml-*.xml"))


def table(data: Path) -> Table:
    """Return how many of each collection agree. Each model that does not is printed on the way."""
    collections = {
        f"SBML Test Suite, {folder}": (suite_case, suite_files(data / "sbml-suite" / folder))
        for folder in ("ode", "events", "comp", "other")
    }
    collections["BioModels"] = (biomodel, sorted((data / "biomodels").glob("*.xml")))
    kinds = (AGREES, REFUSED, WRONG, NOT_COUNTED)
    rows: list[Sequence[TableCell]] = []
    for name, (check, paths) in collections.items():
        counts: Counter[str] = Counter()
        for path in paths:
            verdict = verdict_of(check, path)
            counts[verdict.partition(":")[0]] += 1
            if verdict not in (AGREES, NOT_COUNTED):
                print(f"{path.relative_to(data)}: {verdict}", flush=True)
        rows.append([name, len(paths), *(counts[kind] for kind in kinds)])
    return Table("", ["Collection", "Models", *(kind.capitalize() for kind in kinds)], rows)


if __name__ == "__main__":
    if not os.environ.get("T4EXP_REAL_DATA"):
        sys.exit("Error: set T4EXP_REAL_DATA to the data's folder, as docs/real-data.md says")
    print(render([table(Path(os.environ["T4EXP_REAL_DATA"]))]))
