"""A report's tables for LaTeX."""

import re
import unicodedata
from collections.abc import Iterator

from t4exp.output.outcome import Detail, Outcome, Table, cell_text

_SIGNS = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    **{sign: f"${sign}$" for sign in "<>|"},
    **{"[": "{[}", "]": "{]}", "*": "{*}", "–": "--", "−": "$-$", "…": r"\dots{}", "\n": " "},
    **{"·": r"$\cdot$", "±": r"$\pm$", "×": r"$\times$", "→": r"$\to$", "°": r"$^\circ$"},
    **{"≤": r"$\le$", "≥": r"$\ge$", "‖": r"$\|$", "⟨": r"$\langle$", "⟩": r"$\rangle$"},
    **{"✓": r"$\surd$", "✗": r"$\times$", "µ": r"$\mu$", "²": "$^2$", "Δ": r"$\Delta$"},
    **{digit: f"$_{index}$" for index, digit in enumerate("₀₁₂₃₄")},
}
_LONG_CELL = 45


def tables_tex(outcome: Outcome) -> str:
    """Empty if there are no tables. It needs no package."""
    return "\n".join(_table(title, table) for title, table in _tables(outcome))


def _tables(outcome: Outcome) -> Iterator[tuple[str, Table]]:
    for block in outcome.blocks:
        table = block.table if isinstance(block, Detail) else block
        if isinstance(table, Table) and table.rows:
            yield table.title or outcome.title, table
    for part in outcome.parts.values():
        yield from _tables(part)


def _table(title: str, table: Table) -> str:
    rows = [[cell_text(cell) for cell in row] for row in (table.header, *table.rows)]
    is_long = [max(map(len, column)) > _LONG_CELL for column in zip(*rows, strict=True)]
    columns = "".join(
        rf"p{{{0.65 / sum(is_long):.2f}\linewidth}}"
        if long
        else "l"
        if isinstance(first, str)
        else "r"
        for long, first in zip(is_long, table.rows[0], strict=True)
    )
    header, *body = (" & ".join(map(_escaped, row)) + r" \\" for row in rows)
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_escaped(title)}}}",
        rf"\begin{{tabular}}{{{columns}}}",
    ]
    return "\n".join(
        [*lines, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", "\\end{table}\n"]
    )


def _escaped(text: str) -> str:
    def sign(match: re.Match[str]) -> str:
        greek = re.fullmatch(r"GREEK SMALL LETTER (\w+)", unicodedata.name(match[0], ""))
        return _SIGNS.get(match[0]) or (
            f"$\\{greek[1].lower().replace('lamda', 'lambda')}$" if greek else match[0]
        )

    return re.sub(r"[^A-Za-z0-9 ]", sign, text)
