"""One self-contained HTML page for a study."""

import base64
from pathlib import Path

import jinja2

from t4exp import __version__
from t4exp.output.outcome import Outcome, cell_text


def report_html(outcome: Outcome, folder: Path) -> str:
    """The page, with the figures that were written under `folder` embedded in it."""

    def embedded(part: str, name: str) -> str | None:
        path = folder / part / name
        return base64.b64encode(path.read_bytes()).decode() if path.exists() else None

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["cell"] = cell_text
    template = Path(__file__).with_name("report.html.jinja").read_text(encoding="utf-8")
    page = environment.from_string(template)
    return page.render(outcome=outcome, embedded=embedded, version=__version__)
