"""How an outcome shows in MLflow: its name, its few metrics and the top of its page."""

import getpass
import re
import subprocess
import sys
from contextlib import suppress
from functools import cache
from itertools import islice
from pathlib import Path

from t4exp.config.files import GROUPS
from t4exp.config.overrides import Config, last_part_of
from t4exp.output.command import as_text
from t4exp.output.outcome import Outcome, cell_text
from t4exp.output.tracking import THUMBNAIL, chart_steps
from t4exp.wording import shortened

VISIBLE_CHARACTERS = 18  # of a run's name, in a fresh browser
_MOST_METRICS = 64
_SHORT_LABELS = {
    "iae": "IAE",
    "overshoot_pct": "overshoot %",
    "settling_time_h": "settling h",
    "time_in_band_pct": "in band %",
    "true_iae": "true IAE",
}


_KEYS_LEFT_UNSAID = ("controller", "setpoint", "study")  # Their values speak for themselves.
_MOST_HEADLINES = 6
_LONGEST_CAUTION = 1500  # characters, so that the command still fits the page


def short_name(differences: dict[str, str], number: int | None = None) -> str:
    """Return what sets a run apart, with the keys too if they fit where the name shows.

    `number` is that of a sweep's job, which comes first where even the values do not fit.
    """
    values = {key: re.sub(r"\s+", "", value) for key, value in differences.items()}
    with_keys = " ".join(
        value if key in _KEYS_LEFT_UNSAID else f"{last_part_of(key)}={value}"
        for key, value in values.items()
    )
    values_alone = " ".join(values.values())
    for name in (with_keys, values_alone):
        if len(name) <= VISIBLE_CHARACTERS:
            return name
    return with_keys if number is None else f"#{number} {values_alone}"


def logged_metrics(outcome: Outcome, is_part: bool) -> dict[str, float]:
    """Return the few metrics that go to MLflow.

    Every key lengthens the Columns picker of all runs, and metrics.json has them anyway.
    """
    metrics = {} if is_part else outcome.metrics
    if len(metrics) > _MOST_METRICS:
        metrics = {key: value for key, value in metrics.items() if not key.startswith("segment_")}
        if any(key.endswith("_mean") for key in metrics):
            metrics = {key: value for key, value in metrics.items() if key.endswith("_mean")}
    if len(metrics) > _MOST_METRICS and outcome.thumbnail:  # A run's channels have headlines.
        metrics = {key: value for key, value in metrics.items() if "." not in key}
    if len(metrics) > _MOST_METRICS:
        metrics = {}
    return metrics | dict(islice(_headlines(outcome).items(), _MOST_METRICS))


def _headlines(outcome: Outcome) -> dict[str, float]:
    """A study that names none has put them first among its metrics."""
    return outcome.headlines or dict(islice(outcome.metrics.items(), _MOST_HEADLINES))


def note(outcome: Outcome, has_thumbnail: bool) -> str:
    """Return the Markdown for the top of a run's page."""
    figures = [
        f"{_SHORT_LABELS.get(key) or as_text(key)} **{cell_text(value)}**"
        for key, value in islice(_headlines(outcome).items(), _MOST_HEADLINES)
    ]
    lines = [as_text(shortened(outcome.caution, _LONGEST_CAUTION))]
    lines += [as_text(outcome.verdict) or " · ".join(figures), "{command}"]
    if outcome.series:
        unit, _ = chart_steps(outcome.series)
        lines.append(f"In the charts, each step is one {unit} of the plant's time.")
    if outcome.has_report:
        lines.append("The report is `report.html`, under Artifacts.")
    text = "<br>".join(line for line in lines if line)
    if not has_thumbnail:
        return text
    # MLflow folds a note after a few lines, so the figure stands beside the text, in a table.
    figure = f"![Tracking](get-artifact?path={THUMBNAIL}&run_uuid={{run_id}})"
    return f"|   |   |\n|---|---|\n| {figure} | {text} |"


@cache
def source_tags() -> dict[str, str]:
    """Return MLflow's own tags for the script, the user and the git commit."""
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


def params_of(settings: Config) -> dict[str, object]:
    """Return MLflow's parameters. A group's choice goes under the group's name, as it was typed."""
    names = {f"{group}.name": group for group in GROUPS}
    return {names.get(key, key): value for key, value in settings.items()}
