"""How an outcome shows in MLflow: its name, its few metrics and the top of its page."""

import getpass
import re
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from t4exp.output.outcome import Outcome, cell_text
from t4exp.output.tracking import THUMBNAIL

VISIBLE_CHARACTERS = 18  # of a run's name, in a fresh browser
_MOST_METRICS = 45
_SHORT_LABELS = {
    "iae": "IAE",
    "overshoot_pct": "overshoot %",
    "settling_time_h": "settling h",
    "time_in_band_pct": "in band %",
    "true_iae": "true IAE",
}


def short_name(differences: dict[str, str], number: int | None = None) -> str:
    """What sets a run apart, with as many of the keys as fit where the name shows."""
    plain = ("controller", "setpoint", "study")
    values = [re.sub(r"\s+", "", value) for value in differences.values()]
    keyed = [
        x if key in plain else f"{key.rpartition('.')[2]}={x}"
        for key, x in zip(differences, values, strict=True)
    ]
    for parts in (keyed, values):
        if len(name := " ".join(parts)) <= VISIBLE_CHARACTERS:
            return name
    return " ".join(keyed) if number is None else f"#{number} {name}"


def logged_metrics(outcome: Outcome, is_part: bool) -> dict[str, float]:
    """Every key lengthens the Columns picker of all runs, and metrics.json has them anyway."""
    metrics = {} if is_part else outcome.metrics
    if len(metrics) > _MOST_METRICS:
        whole = {key: x for key, x in metrics.items() if not key.startswith("segment_")}
        has_means = any("_mean" in key for key in whole)
        metrics = {key: x for key, x in whole.items() if key.endswith("_mean") or not has_means}
        metrics = metrics if len(metrics) <= _MOST_METRICS else {}
    return metrics | outcome.headlines


def note(outcome: Outcome, command: str, has_thumbnail: bool) -> str:
    figures = [
        f"{_SHORT_LABELS.get(key) or _plain(key)} **{cell_text(x)}**"
        for key, x in list(outcome.headlines.items())[:6]
    ]
    fence = "`" * (1 + max(map(len, re.findall("`+", command)), default=0))
    lines = [
        _plain(outcome.caution),
        " · ".join(figures),
        f"{fence} {' '.join(command.splitlines())} {fence}",
    ]
    lines += ["The report is `report.html`, under Artifacts."] * outcome.has_report
    text = "<br>".join(line for line in lines if line)
    if not has_thumbnail:
        return text
    # MLflow folds a note after a few lines, so the figure stands beside the text, in a table.
    figure = f"![Tracking](get-artifact?path={THUMBNAIL}&run_uuid={{run_id}})"
    return "|   |   |\n|---|---|\n| {} | {} |".format(figure, text.replace("|", r"\|"))


@cache
def source_tags() -> dict[str, str]:
    script = Path(sys.argv[0])
    tags = {"mlflow.source.name": script.name or "t4exp", "mlflow.source.type": "LOCAL"}
    with suppress(KeyError, OSError):
        tags["mlflow.user"] = getpass.getuser()
    checkout = Path(__file__).parents[2]
    with suppress(OSError, subprocess.SubprocessError):
        asked = subprocess.run(
            ["git", "rev-parse", "HEAD"],
            cwd=checkout if (checkout / ".git").exists() else None,
            capture_output=True,
            text=True,
            timeout=5,
            check=True,
        )
        tags["mlflow.source.git.commit"] = asked.stdout.strip()
    return tags


def _plain(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>!#|~]", lambda sign: f"&#{ord(sign[0])};", text)
