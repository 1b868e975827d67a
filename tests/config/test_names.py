"""A name that looks like a number keeps its spelling."""

from pathlib import Path

import pytest

from t4exp.config.compose import compose
from t4exp.config.files import expand
from t4exp.config.overrides import parse
from t4exp.config.yaml_files import read_yaml
from t4exp.output.files import yaml_text

NAMES = ["2026_01_15", "1.10", "007", "010", "1e3", "-0", "true", "inf", "12:30", "a b"]


def experiment_of(*overrides, folders=()):
    return compose(overrides, folders)["tracking"]["experiment"]


@pytest.mark.parametrize("name", NAMES)
def test_a_name_that_is_typed_or_saved_keeps_its_spelling(name):
    assert experiment_of(f"tracking.experiment={name}") == name
    assert experiment_of(f"++tracking.experiment='{name}'") == name
    for text in (f"tracking:\n  experiment: {name}", yaml_text({"tracking": {"experiment": name}})):
        Path("run.yaml").write_text(text)
        assert read_yaml(Path("run.yaml"), "config") == {"tracking": {"experiment": name}}


@pytest.mark.parametrize("values", ["{}", "choice({})"])
def test_so_do_the_values_of_a_sweep(values):
    listed = values.format(",".join([*NAMES, "'1,0'"]))
    (sweep,) = parse(expand([f"tracking.experiment={listed}"]))
    assert [getattr(name, "text", name) for name in sweep.sweep_iterator()] == [*NAMES, "1,0"]


def test_so_does_a_name_in_a_groups_file():
    Path("conf/tracking").mkdir(parents=True)
    Path("conf/tracking/mine.yaml").write_text("defaults: [mlflow, _self_]\nexperiment: 1.10 # v")
    folders = [str(Path("conf").resolve())]
    assert experiment_of("tracking=conf/tracking/mine.yaml") == "1.10"
    assert experiment_of("tracking=mine", folders=folders) == "1.10"


def test_quotes_null_and_interpolations_keep_their_meaning():
    assert experiment_of("tracking.experiment=Ann's 1,2") == "Ann's 1,2"
    assert experiment_of("tracking.experiment=null") is None
    assert experiment_of("tracking.experiment=seed_${seed}") == "seed_0"
