"""One self-contained HTML page for a study."""

import base64
import hashlib
from collections.abc import Collection
from pathlib import Path

import jinja2

from t4exp import __version__
from t4exp.output.outcome import VERDICT_SIGNS, Outcome, cell_text

# MLflow shows the page in a frame that may not go to any address, not even to its own parts.
_FOLLOW_LINKS = """
for (const link of document.querySelectorAll("nav a")) {
  link.onclick = event => {
    if (window === top) return;
    event.preventDefault();
    document.querySelector(link.getAttribute("href")).scrollIntoView();
  };
}
"""


def report_html(outcome: Outcome, folder: Path | None, inputs: Collection[str] = ()) -> str:
    """Return the page, with the figures under `folder` embedded. It names the `inputs`.

    With no folder, return only its body, for a notebook.
    """

    def embedded(part: str, name: str) -> str | None:
        if folder is None or not (folder / part / name).exists():
            return None
        return base64.b64encode((folder / part / name).read_bytes()).decode()

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["cell"] = cell_text
    template = Path(__file__).with_name("report.html.jinja").read_text(encoding="utf-8")
    page = environment.from_string(template)
    return page.render(
        outcome=outcome,
        inputs=inputs,
        embedded=embedded,
        version=__version__,
        signs=VERDICT_SIGNS,
        is_page=bool(folder),
        script=_FOLLOW_LINKS,
        script_digest=base64.b64encode(hashlib.sha256(_FOLLOW_LINKS.encode()).digest()).decode(),
    )
