"""A report's tables for LaTeX."""

import re
import unicodedata
from collections.abc import Iterator

from t4exp.output.outcome import Detail, Outcome, Table, cell_text

_SIGNS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "–": "--",
    "−": "$-$",
    "…": r"\dots{}",
    "\n": " ",
    "·": r"$\cdot$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "→": r"$\to$",
    "°": r"$^\circ$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "‖": r"$\|$",
    "⟨": r"$\langle$",
    "⟩": r"$\rangle$",
    "✓": r"$\surd$",
    "✗": r"\textsf{x}",
    "µ": r"$\mathrm{\mu}$",
    "²": "$^2$",
    "Δ": r"$\Delta$",
}
_SIGNS |= {sign: f"\\{sign}" for sign in "&%$#_{}"}
_SIGNS |= {sign: f"${sign}$" for sign in "<>|"}
_SIGNS |= {sign: "{" + sign + "}" for sign in "[]*"}  # At a row's start, \\ would take these.
_SIGNS |= {digit: f"$_{index}$" for index, digit in enumerate("₀₁₂₃₄")}
_LONG_CELL = 45  # characters; a column with such a cell wraps
_LONG_COLUMNS_WIDTH = 0.65  # of the line, for all such columns together


def tables_tex(outcome: Outcome) -> str:
    """Return LaTeX that needs no package, or "" if the outcome has no tables."""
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
    header, *body = [" & ".join(map(_escaped, row)) + r" \\" for row in rows]
    lines = [
        r"\begin{table}",
        r"\centering",
        r"\caption{" + _escaped(title) + "}",
        r"\begin{tabular}{" + _alignments(table, rows) + "}",
        r"\hline",
        header,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _alignments(table: Table, texts: list[list[str]]) -> str:
    is_long = [max(map(len, column)) > _LONG_CELL for column in zip(*texts, strict=True)]
    alignments = ""
    for wraps, first_cell in zip(is_long, table.rows[0], strict=True):
        if wraps:
            alignments += rf"p{{{_LONG_COLUMNS_WIDTH / sum(is_long):.2f}\linewidth}}"
        elif isinstance(first_cell, str):
            alignments += "l"
        else:
            alignments += "r"
    return alignments


def _escaped(text: str) -> str:
    """Empty braces part the signs that TeX would join into one, as it does -- into a dash."""
    parts = re.split(r"(?<=-)(?=[-–])|(?<=–)(?=[-–])|(?<=['`,!?])(?=['`,])", text)
    return "{}".join("".join(map(_sign, part)) for part in parts)


def _sign(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    greek = re.fullmatch(r"GREEK SMALL LETTER (\w+)", unicodedata.name(character, ""))
    if not greek:
        return character
    letter = greek[1].lower().replace("lamda", "lambda")  # as Unicode spells it
    return f"$\\{letter}$"
