"""The rules of docs/code.md that a syntax tree can show."""

import ast

from tests.support import ROOT

SOURCES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted((ROOT / "t4exp").rglob("*.py"))
}
# A method that overrides one of these is described there.
INTERFACES = ("Plant", "EquationPlant", "Study", "ThyroidStudy", "Tracking", "Windows")


def places(is_offence):
    return [
        f"{name}:{node.lineno}"
        for name, tree in SOURCES.items()
        for node in ast.walk(tree)
        if is_offence(node)
    ]


def undocumented(body, prefix=""):
    for node in body:
        if not isinstance(node, ast.FunctionDef | ast.ClassDef) or node.name.startswith("_"):
            continue
        if not ast.get_docstring(node):
            yield prefix + node.name
        if isinstance(node, ast.ClassDef):
            bases = {ast.unparse(base) for base in node.bases}
            if bases.isdisjoint(INTERFACES):
                yield from undocumented(node.body, f"{node.name}.")


def test_an_assignment_has_a_line_of_its_own():
    def is_packed(node):
        if isinstance(node, ast.Assign):
            return isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
        return isinstance(node, ast.NamedExpr)

    assert places(is_packed) == []


def test_a_condition_is_an_if():
    def is_condition(node):
        is_cast = isinstance(node, ast.Call) and ast.unparse(node.func) == "bool"
        return is_cast or isinstance(node, ast.Compare)

    def is_trick(node):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            is_sequence = isinstance(node.left, ast.List | ast.JoinedStr | ast.Constant)
            return is_sequence and is_condition(node.right)
        return isinstance(node, ast.Expr) and isinstance(node.value, ast.IfExp | ast.BoolOp)

    assert places(is_trick) == []


def test_no_loop_stands_in_for_an_if():
    def is_once_or_never(items):
        if isinstance(items, ast.IfExp):
            return not {"()", "[]"}.isdisjoint(map(ast.unparse, (items.body, items.orelse)))
        return ast.unparse(items).endswith(("[:1]", "[-1:]"))

    def is_trick(node):
        if isinstance(node, ast.For):
            return is_once_or_never(node.iter) or isinstance(node.body[-1], ast.Raise | ast.Break)
        parts = getattr(node, "generators", [])
        return any(is_once_or_never(part.iter) for part in parts)

    def returns_at_once(node):
        if not isinstance(node, ast.For) or not isinstance(node.body[-1], ast.Return):
            return False
        return not any(isinstance(part, ast.Continue) for part in ast.walk(node))

    assert places(is_trick) + places(returns_at_once) == []


def test_every_module_and_public_name_says_what_it_is():
    missing = [name for name, tree in SOURCES.items() if not ast.get_docstring(tree)]
    for name, tree in SOURCES.items():
        missing += undocumented(tree.body, f"{name}: ")
    assert missing == []
