import ast
import re

import pytest

from tests.support import ROOT

# Each imports only from those before it.
LAYERS = [
    "units",
    "wording",
    "progress",
    "errors",
    "inputs",
    "settings",
    "differences",
    "plants",
    "world",
    "control",
    "simulation",
    "lab",
    "live",
    "fitting",
    "analysis",
    "config",
    "output",
    "studies",
    "app",
    "api",
    "benchmark",
]
MODULES = {
    path.relative_to(ROOT / "t4exp").with_suffix("").parts: path.read_text(encoding="utf-8")
    for path in sorted((ROOT / "t4exp").rglob("*.py"))
}


def imports_of(text):
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    texts = [text for path, text in MODULES.items() if path[0] == layer]
    used = {name for text in texts for name in imports_of(text)}
    ours = {name.split(".")[1] for name in used if name.startswith("t4exp.")}
    assert ours <= set(LAYERS[: LAYERS.index(layer) + 1])
    if LAYERS.index(layer) < LAYERS.index("config"):
        assert not {name.partition(".")[0] for name in used} & {"hydra", "mlflow", "matplotlib"}


def test_every_package_has_its_layer():
    assert {path[0] for path in MODULES} == {*LAYERS, "__init__"}


def test_only_the_thyroid_names_its_species():
    species = re.compile(r"\b(T4_int|T4_ext|Tg|u_NK|u_f|gamma_ext|thyroid\.layout)\b")
    naming = {path for path, text in MODULES.items() if species.search(text)}
    assert {path for path in naming if "thyroid" not in path} <= {("benchmark", "windows")}
    assert naming
