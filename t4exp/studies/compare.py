"""study=compare: every controller on the same members."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from t4exp.analysis.limit import least_true_iae, typical_culture
from t4exp.config.overrides import literal
from t4exp.control.open_loop import OpenLoop
from t4exp.errors import InputError
from t4exp.output.outcome import (
    BLACK,
    BLUE,
    RED,
    Detail,
    Figure,
    Line,
    Mark,
    Outcome,
    Panel,
    Table,
    TableCell,
)
from t4exp.progress import each
from t4exp.settings import Array, Columns, Count
from t4exp.simulation.population import Population, as_columns, join, run_population
from t4exp.simulation.summary import CONFIDENCE, badness, defined_mean, mean_interval
from t4exp.studies.base import Job, Study
from t4exp.studies.parts.labels import (
    WHY_THEY_DIFFER,
    Labels,
    interval_text,
    metric_title,
    true_twin,
    world_text,
)
from t4exp.studies.parts.panels import fan_marks, mean_bars, target_marks
from t4exp.wording import counted

_MEASURED = ("iae", "time_in_band_pct", "overshoot_pct", "settling_time_h")
_TRUE = tuple(map(true_twin, _MEASURED))
_BOTH = (*_TRUE, *_MEASURED)
_PAIRED = ("true_iae", "true_time_in_band_pct", "true_overshoot_pct", "iae")
_MAX_RUNS = 1_000_000

Contest = dict[str, Job]  # at one setpoint, by the controller's name
Populations = dict[str, Population]  # likewise


class Compare(Study):
    """Ranks controllers at each setpoint. conf/study/compare.yaml explains each key."""

    controllers: Annotated[list[str], Field(min_length=1)]
    setpoints: Annotated[list[Any], Field(min_length=1)] | None
    limit_members: Annotated[Count, Field(le=1000)]

    def check(self, job: Job) -> None:
        runs = sum(map(len, self._contests(job))) * len(job.members)
        if runs > _MAX_RUNS:
            raise InputError(
                f"population={job.options.population}: makes {runs:,} runs in all;"
                f" a comparison takes at most {_MAX_RUNS:,}"
            )

    def file_names(self, job: Job) -> list[str]:
        return ["members.csv"]

    def run(self, job: Job) -> Outcome:
        contests = self._contests(job)
        outcome = Outcome(f"Controllers compared on {counted(len(job.members), 'member')}")
        outcome.blocks.append(
            f"{world_text(job.experiment)}"
            " Every controller meets the same plants, disturbances and sensor noise."
            f" Values are means; brackets hold {CONFIDENCE:.0%} bootstrap intervals."
            f" {WHY_THEY_DIFFER}"
            " Measured values are those that each controller acts on:"
            " rapid's are filtered, and mpc's are its estimates."
        )
        members = []
        cautions = []
        pairs: list[dict[str, object]] = []
        for number, contest in enumerate(each("target", contests), 1):
            first = next(iter(contest.values()))
            first.warn_if_out_of_reach()
            results = {
                name: run_population(entry.experiment, job.members)
                for name, entry in each("controller", contest.items())
            }
            self._describe(outcome, first, results, number if len(contests) > 1 else None)
            cautions += _failures(contest, results)
            setpoint = str(first.experiment.schedule)
            members += [_member_rows(setpoint, name, run) for name, run in results.items()]
            pairs += _pair_rows(setpoint, results)
        if cautions:
            outcome.caution = (
                f"Some loops failed, and end far from the target: {'; '.join(cautions)}."
            )
        outcome.files["members.csv"] = join(members)
        if pairs:
            outcome.files["pairs.csv"] = as_columns(pairs)
        return outcome

    def _contests(self, job: Job) -> list[Contest]:
        """For each setpoint, the listed controllers and the one that `controller` names."""
        variants = [job.variant([f"controller={choice}"]) for choice in self.controllers]
        if job.experiment.controller_name != "rapid":  # the default, which nobody asked for
            variants.append(job)
        entries = {variant.experiment.controller_name: variant for variant in variants}
        listed_names = [one.experiment.controller_name for one in variants[: len(self.controllers)]]
        for name in entries:
            sharing = {
                c for c, own in zip(self.controllers, listed_names, strict=True) if own == name
            }
            if len(sharing) > 1 or name == "limit":
                raise InputError(f"study.controllers: two are called {name}; rename one")
        contests = []
        for setpoint in self.setpoints or [job.config["setpoint"]]:
            overrides = [f"setpoint={literal(setpoint)}"]
            contest = {name: entry.variant(overrides) for name, entry in entries.items()}
            next(iter(contest.values())).check_experiment()
            contests.append(contest)
        return contests

    def _describe(
        self, outcome: Outcome, job: Job, results: Populations, number: int | None
    ) -> None:
        """Add one contest. `number` tells it from the others, if there are any."""
        experiment = job.experiment
        title = f"Target {experiment.schedule}"
        labels = Labels.of(experiment)
        key_prefix = ""
        file_suffix = ""
        if number:
            key_prefix = f"setpoint_{str(experiment.schedule).replace('→', '_')}."
            if f"{key_prefix}limit.true_iae" in outcome.metrics:  # It differs in its hours alone.
                key_prefix = f"{key_prefix[:-1]}_case_{number}."
            file_suffix = f"_{number}"

        for name, result in results.items():
            for metric in (*_BOTH, "loop_failed"):
                mean = defined_mean(result.metrics[metric])
                outcome.metrics[f"{key_prefix}{name}.{metric}_mean"] = mean
        nominal_limit, member_limits = self._limits(job, results)
        outcome.metrics[f"{key_prefix}limit.true_iae"] = nominal_limit
        outcome.metrics[f"{key_prefix}limit.true_iae_mean"] = member_limits.mean()

        outcome.blocks += [
            _ranking(f"{title}, on the true output", results, _TRUE, labels),
            _limit_text(nominal_limit, member_limits),
            _ranking(f"{title}, as measured", results, _MEASURED, labels),
        ]
        if len(results) > 1:
            outcome.blocks.append(Detail(_differences(title, results, labels)))

        bars = [_bar_panel(metric, results, nominal_limit, labels) for metric in _MEASURED]
        outcome.figures[f"ranking{file_suffix}.png"] = Figure(title, bars)
        fans = [
            Panel(name, labels.output, [*target_marks(experiment), *fan_marks(result.kept)])
            for name, result in results.items()
        ]
        outcome.figures[f"tracking{file_suffix}.png"] = Figure(
            f"{title}: true output, median and 5 to 95% of members", fans, same_scale=True
        )

    def _limits(self, job: Job, results: Populations) -> tuple[float, Array]:
        """The least true IAE of the world's typical culture, and of each of the first members."""
        experiment = job.experiment
        kept = [result.kept.samples["amplitude"] for result in results.values()]
        count = min(self.limit_members, *map(len, kept))
        if not experiment.uncertainty.varying(experiment.plant):
            # All members have one culture, so the best run of any of them is a rival.
            best = [
                amplitudes[[result.metrics["true_iae"][: len(amplitudes)].argmin()]]
                for amplitudes, result in zip(kept, results.values(), strict=True)
            ]
            (limit,) = least_true_iae(experiment, job.members[:1], rivals=best)
            return float(limit), np.full(count, limit)

        members = np.append(job.members[:count], job.members[0])
        cultures = np.append(experiment.cultures(members[:-1]), typical_culture(experiment))
        rivals = [np.vstack([own[:count], np.median(own, axis=0)]) for own in kept]
        limits = least_true_iae(experiment, members, cultures, rivals)
        return float(limits[-1]), limits[:-1]


def _failures(contest: Contest, results: Populations) -> list[str]:
    """The share of members in which each controller failed. An open loop is none to fail."""
    failures = []
    for name, result in results.items():
        experiment = contest[name].experiment
        share = result.metrics["loop_failed"].mean()
        if share and not isinstance(experiment.controller, OpenLoop):
            failures.append(f"{name} at {experiment.schedule} in {100 * share:.3g}% of the members")
    return failures


def _limit_text(nominal: float, members: Array) -> str:
    return (
        "The limit for this actuator: the best amplitude sequence that a search finds"
        f" has a true IAE of {nominal:.4g} on this world's typical culture,"
        f" and {members.mean():.4g} on average"
        f" over the first {len(members)} of these members if each were known."
    )


def _ranked(results: Populations, metric: str) -> list[str]:
    return sorted(results, key=lambda name: badness(metric, results[name].metrics[metric]).mean())


def _ranking(title: str, results: Populations, metrics: Sequence[str], labels: Labels) -> Table:
    rows: list[Sequence[TableCell]] = []
    for rank, name in enumerate(_ranked(results, metrics[0]), 1):
        cells = [interval_text(results[name].metrics[metric]) for metric in metrics]
        rows.append((rank, name, *cells))
    return Table(title, ["Rank", "Controller", *map(labels.metric, metrics)], rows)


def _pairs(results: Populations) -> Iterator[tuple[str, str, Columns]]:
    """Each pair of controllers, the better first, with their differences for each member."""
    for first, second in combinations(_ranked(results, "true_iae"), 2):
        ours = results[first].metrics
        theirs = results[second].metrics
        yield first, second, {metric: ours[metric] - theirs[metric] for metric in _BOTH}


def _differences(title: str, results: Populations, labels: Labels) -> Table:
    rows = []
    for first, second, gaps in _pairs(results):
        cells = [interval_text(gaps[metric]) for metric in _PAIRED]
        wins_pct = 100 * (gaps["true_iae"] < 0).mean()
        rows.append([f"{first} − {second}", *cells, wins_pct])
    header = ["Pair", *map(labels.metric, _PAIRED), "First has the lower true IAE (%)"]
    return Table(f"{title}: paired differences", header, rows)


def _bar_panel(metric: str, results: Populations, limit: float, labels: Labels) -> Panel:
    names = _ranked(results, "true_iae")
    true = [results[name].metrics[true_twin(metric)] for name in names]
    measured = [results[name].metrics[metric] for name in names]
    marks: list[Mark] = [
        mean_bars(names, true, "True", BLUE),
        mean_bars(names, measured, "Measured", RED),
    ]
    if metric == "iae":
        marks.append(
            Line([limit, limit], [-1, len(names)], "Limit, typical culture", BLACK, "dashed")
        )
    title = metric_title(metric)
    if "settling" in metric:
        title += ", of those that settle"
    return Panel(title, "", marks, labels.metric(metric))


def _member_rows(setpoint: str, controller: str, result: Population) -> Columns:
    size = len(result.members)
    columns = {
        "setpoint": np.full(size, setpoint, dtype=object),
        "controller": np.full(size, controller, dtype=object),
        "member": result.members,
    }
    for name, values in result.metrics.items():
        if not name.startswith("segment"):
            columns[name] = values
    return columns


def _pair_rows(setpoint: str, results: Populations) -> Iterator[dict[str, object]]:
    for first, second, gaps in _pairs(results):
        for metric, gap in gaps.items():
            low, high = mean_interval(gap)
            yield {
                "setpoint": setpoint,
                "first": first,
                "second": second,
                "metric": metric,
                "difference": defined_mean(gap),
                "low": low,
                "high": high,
            }
