"""Text for the terminal."""

import io
import os
import sys
import textwrap
from collections.abc import Iterable
from functools import cache
from itertools import zip_longest
from pathlib import Path
from typing import Any

from tqdm import tqdm

from t4exp.output.outcome import VERDICT_SIGNS, Block, Table, TableCell, cell_text

_WIDTH = 100
_CELL_WIDTH = 62


def render(blocks: Iterable[Block]) -> str:
    """Return the paragraphs and tables as text. Details are left to the report."""
    texts = []
    for block in blocks:
        if isinstance(block, str):
            texts.append(_paragraph(block))
        elif isinstance(block, Table):
            texts.append(_table(block))
    return "\n\n".join(texts)


@cache
def warn(message: str) -> None:
    """Show each warning once, however many cases of a study raise it."""
    tqdm.write(f"Warning: {message}", file=sys.stderr)  # above any line of progress


def _paragraph(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)


def _lines_of(cell: TableCell) -> list[str]:
    text = cell_text(cell)
    if text in VERDICT_SIGNS:
        text = f"{VERDICT_SIGNS[text]} {text}"
    lines = []
    for line in text.splitlines():
        lines += textwrap.wrap(line, _CELL_WIDTH, break_long_words=False)
    return lines or [""]


def _table(table: Table) -> str:
    """Text is aligned left and wraps; numbers are aligned right."""
    header, *body = [list(map(_lines_of, row)) for row in (table.header, *table.rows)]
    widths = []
    aligners = []
    for index, column in enumerate(zip(header, *body, strict=True)):
        widths.append(max(len(line) for cell in column for line in cell))
        is_text = all(isinstance(row[index], str) for row in table.rows)
        aligners.append(str.ljust if is_text else str.rjust)
    rule = [["-" * width] for width in widths]

    lines = [table.title] if table.title else []
    for row in (header, rule, *body):
        for cells in zip_longest(*row, fillvalue=""):
            columns = zip(cells, widths, aligners, strict=True)
            lines.append("  ".join(align(cell, width) for cell, width, align in columns).rstrip())
    return "\n".join(lines)


class _ForgivingStream(io.FileIO):
    """A stream that drops what it cannot write, as when a pipe has closed or a terminal is gone."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError:
            return len(data)


@cache
def outlast_the_terminal() -> None:
    """Let the process go on to its results, whatever happens to its output."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:
            setattr(sys, name, Path(os.devnull).open("w", encoding="utf-8"))  # noqa: SIM115
        elif stream is getattr(sys, f"__{name}__") and sys.platform != "win32":
            raw = io.BufferedWriter(_ForgivingStream(stream.fileno(), "w", closefd=False))
            text = io.TextIOWrapper(raw, stream.encoding, "replace", line_buffering=True)
            setattr(sys, name, text)
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
