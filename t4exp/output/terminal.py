"""Text for the terminal."""

import sys
import textwrap
from collections.abc import Iterable
from functools import cache
from typing import Any

from tqdm import tqdm

from t4exp.output.outcome import VERDICT_SIGNS, Block, Table, cell_text

_WIDTH = 100
_CELL_WIDTH = 62


def render(blocks: Iterable[Block]) -> str:
    shown = [block for block in blocks if isinstance(block, str | Table)]
    return "\n\n".join(_table(b) if isinstance(b, Table) else _paragraph(b) for b in shown)


@cache
def warn(message: str) -> None:
    """Show each warning once, however many cases of a study raise it."""
    print(f"Warning: {message}", file=sys.stderr)


class _Bar(tqdm):
    monitor_interval = 0  # Its thread would keep the process from forking.


def progress_bar(total: int, unit: str, hidden: bool) -> Any:
    """It appears once some work has succeeded; in a log file, only if the job is long."""
    pause_s, delay_s = (0.1, 1e-3) if sys.stderr.isatty() else (10.0, 10.0)
    bar = _Bar(
        total=total, unit=unit, disable=hidden, leave=False, delay=delay_s, mininterval=pause_s
    )
    if not hidden:
        bar.last_print_t -= pause_s
    return bar


def _paragraph(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)


def _signed(cell: str) -> str:
    return f"{VERDICT_SIGNS[cell]} {cell}" if cell in VERDICT_SIGNS else cell


def _wrapped(cell: str) -> list[str]:
    lines = (textwrap.wrap(line, _CELL_WIDTH, break_long_words=False) for line in cell.splitlines())
    return [part for line in lines for part in line] or [""]


def _table(table: Table) -> str:
    """Text is aligned left and wraps; numbers are aligned right."""
    is_text = [all(isinstance(row[i], str) for row in table.rows) for i in range(len(table.header))]
    rows = [
        [_wrapped(_signed(cell_text(cell))) for cell in row] for row in [table.header, *table.rows]
    ]
    widths = [
        max(len(line) for cell in column for line in cell) for column in zip(*rows, strict=True)
    ]
    lines = [table.title] if table.title else []
    for row in [rows[0], [["-" * width] for width in widths], *rows[1:]]:
        for depth in range(max(map(len, row))):
            cells = [cell[depth] if depth < len(cell) else "" for cell in row]
            padded = [
                cell.ljust(width) if left else cell.rjust(width)
                for cell, width, left in zip(cells, widths, is_text, strict=True)
            ]
            lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)
