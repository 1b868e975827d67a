import doctest
from pathlib import Path

import pandas
import pytest
from matplotlib.figure import Figure

import t4exp
from t4exp import InputError, api, simulate


def test_a_study_writes_nothing_until_it_is_saved_and_loads_as_it_was():
    report = t4exp.run(population=4, horizon_h=8, figures="svg")
    assert isinstance(report.figures["population.png"], Figure)
    assert list(Path().iterdir()) == []

    saved = t4exp.load(report.save("out"))
    assert saved.metrics == pytest.approx(report.metrics, nan_ok=True)
    pandas.testing.assert_frame_equal(
        saved.tables["members.csv"], report.tables["members.csv"], check_dtype=False
    )
    assert list(saved.figures) == ["population.png"]
    assert "<svg" in Path("out/population.svg").read_text(encoding="utf-8")


def test_saving_over_a_result_keeps_the_plant_that_was_read_from_it():
    keys = ("controller=open_loop", "uncertainty=none", "horizon_h=4", "figures=false")
    t4exp.run(*keys, study="sbml").save("out")
    t4exp.run(*keys, plant="out/plant.yaml").save("out")
    assert {"plant.yaml", "model.xml"} <= {path.name for path in Path("out").iterdir()}


def test_figures_are_saved_as_pdf_and_tables_as_latex():
    t4exp.run("study.title='50% & more_$'", study="apid", figures="pdf").save("out")
    assert Path("out/apid.pdf").read_bytes().startswith(b"%PDF")
    assert r"\caption{50\% \& more\_\$}" in Path("out/tables.tex").read_text(encoding="utf-8")


def test_a_result_is_short_shows_as_a_table_and_plots_itself():
    result = simulate(horizon_h=8, member=3)
    assert len(repr(result)) < 200
    assert "true_iae=" in repr(result)
    assert "<table>" in result._repr_html_()
    assert "member 3" in result.plot().get_suptitle()
    with pytest.raises(InputError, match=r"this result has run\.png"):
        result.plot("other.png")


def test_nested_keywords_are_overrides():
    nested = simulate(plant={"K": 1.3}, controller={"name": "apid", "lock": {"eta_in": 0.06}})
    typed = simulate("plant.K=1.3", "controller=apid", "controller.lock.eta_in=0.06")
    assert nested.metrics["true_iae"] == typed.metrics["true_iae"]
    assert nested.metrics["true_iae"] != simulate(controller="apid").metrics["true_iae"]


def test_what_belongs_elsewhere_is_refused():
    with pytest.raises(InputError, match=r"t4exp\.run"):
        simulate(study="compare")
    with pytest.raises(InputError, match="no finished result"):
        t4exp.load(".")


def test_the_examples_in_the_docstrings_are_true():
    results = doctest.testmod(api)
    assert results.attempted > 10
    assert results.failed == 0
