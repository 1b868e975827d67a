"""What a comparison says: its cautions, its winner and its tables."""

import math
from collections.abc import Iterator, Sequence

from t4exp.analysis.breaches import breach_caution_of_all, unscored_breach
from t4exp.analysis.power import LEVEL, MAX_CULTURES, POWER
from t4exp.control.open_loop import OpenLoop
from t4exp.output.outcome import Block, Detail, Table, TableCell
from t4exp.studies.comparison.contest import RAW, TRUE, Contest, Pair
from t4exp.studies.parts.labels import Labels, interval_text, is_undefined, scoring_text

_SHOWN_DIFFERENCES = ("true_iae", "true_time_in_band_pct", "true_overshoot_pct", "raw_iae")
_CULTURES = "Cultures an arm"


def cautions(contests: Sequence[Contest]) -> Iterator[str]:
    """Yield a sentence on broken constraints, one on failed loops, and any on unequal terms."""
    runs = []
    failed = []
    for contest in contests:
        for name, result in contest.results.items():
            experiment = contest.jobs[name].experiment
            who = f"{name} at {contest.target}" if len(contests) > 1 else name
            runs.append((who, experiment, result.metrics))
            share = result.metrics["loop_failed"].mean()
            if share and not isinstance(experiment.controller, OpenLoop):  # It is no loop.
                failed.append(f"{name} at {contest.target} in {100 * share:.3g}% of the members")
    yield breach_caution_of_all(runs)
    if failed:
        yield f"Some loops failed, and end far from the target: {'; '.join(failed)}."

    ceilings = {name: job.experiment.constraints.ceiling for name, job in contests[0].jobs.items()}
    if len(set(map(str, ceilings.values()))) > 1:
        own = ", ".join(f"{name} {ceiling or 'none'}" for name, ceiling in ceilings.items())
        yield f"The ceilings differ ({own}); constraints.ceiling would bind all controllers."


def verdict(contests: Sequence[Contest]) -> str:
    """Return one sentence that names the winner at each target."""
    if len(contests) == 1:
        return f"{_winner(contests[0])}."
    clauses = [f"at target {contest.target}, {_winner(contest)}" for contest in contests]
    return f"A{'; '.join(clauses)[1:]}."


def _winner(contest: Contest) -> str:
    best, *others = contest.ranked()
    iae = {name: contest.iae_text(name) for name in (best, *others)}
    if not others:
        return f"{best} has no rival here, and a true IAE of {iae[best]}"

    figures = f"a true IAE of {iae[best]} against {iae[others[0]]} for {others[0]}"
    runner_up = contest.pairs[0]
    gaps = runner_up.gaps["true_iae"]
    breaking = [name for name in (best, *others) if contest.values(name, "constraint_broken").any()]
    if not gaps.any():
        text = f"{best} and {others[0]} tie, with a true IAE of {iae[best]}"
    elif len(gaps) > 1 and not runner_up.is_clear("true_iae"):
        text = f"{best} leads by what may be chance, with {figures}"
    elif best in breaking:
        text = f"{best} leads, with {figures}"
    else:
        text = f"{best} wins, with {figures}"

    if best in breaking:
        share = contest.values(best, "constraint_broken").mean()
        text += f", but breaks a constraint in {100 * share:.3g}% of the members"
        keeping = [name for name in others if name not in breaking]
        if keeping:
            text += f", so {keeping[0]} ({iae[keeping[0]]}) wins among those that never do"
        else:
            text += ", and none keeps the constraints in all"
    by_readings = contest.ranked("raw_iae")[0]
    if by_readings != best and contest.has_raw_iae:
        text += f", though on raw readings {by_readings} comes first"
    return text


def blocks(contest: Contest) -> Iterator[Block]:
    """Yield the rankings at one target, the limit, and the differences."""
    title = f"Target {contest.target}"
    on_true = [*TRUE, "dose"]
    if any(job.experiment.constraints for job in contest.jobs.values()):
        on_true.append("constraint_broken")
    yield _ranking(f"{title}, on the true output", contest, on_true)
    by_channel = contest.of_each_channel("true_iae", "dose")
    if by_channel:
        rows = [
            (name, *(contest.values(name, metric).mean() for metric in by_channel))
            for name in contest.ranked()
        ]
        yield Table(f"{title}, each channel in its own unit", ["Controller", *by_channel], rows)
    yield from filter(None, [scoring_text(contest.experiment)])
    for name, result in contest.results.items():
        unscored = unscored_breach(contest.jobs[name].experiment, result.metrics)
        if unscored:
            yield f"{name}: {unscored}"
    yield _limit_text(contest)
    if contest.has_raw_iae:
        yield _ranking(f"{title}, on the raw readings", contest, RAW)
    else:
        yield "Some members have fewer than two scored readings, so raw readings rank nothing."
    if not contest.pairs:
        return
    if contest.has_raw_iae and len(contest.pairs[0].gaps["raw_iae"]) > 1:
        yield _experiments(title, contest)
    yield Detail(_differences(title, contest))


def experiment_text() -> str:
    """Return what the numbers of cultures mean."""
    return (
        f"{_CULTURES}: with so many under each of two controllers, unpaired, Welch's t-test on"
        f" the raw IAE shows their difference at the {LEVEL:.0%} level in {POWER:.0%} of"
        " experiments, if real cultures vary as these members do. Brackets hold the numbers"
        " for the two ends of the difference's interval."
    )


def _limit_text(contest: Contest) -> str:
    typical, members = contest.limit
    text = (
        "The limit for this actuator: the best amplitude sequence that a search finds"
        f" has a true IAE of {typical:.4g} on this world's typical culture,"
        f" and {members.mean():.4g} on average"
        f" over the first {len(members)} of these members if each were known."
    )
    if contest.experiment.constraints:
        text += " That search ignores the constraints."
    if contest.experiment.actuator.has_levels:
        text += " It may give any amplitude between the levels, so no device with them reaches it."
    return text


def _defined(metrics: Sequence[str], contest: Contest) -> list[str]:
    return [metric for metric in metrics if not is_undefined(metric, contest.experiment)]


def _ranking(title: str, contest: Contest, metrics: Sequence[str]) -> Table:
    metrics = _defined(metrics, contest)
    rows: list[Sequence[TableCell]] = []
    for rank, name in enumerate(contest.ranked(metrics[0]), 1):
        rows.append((rank, name, *(_cell(contest, name, metric) for metric in metrics)))
    labels = Labels.of(contest.experiment)
    return Table(title, ["Rank", "Controller", *map(labels.metric, metrics)], rows)


def _cell(contest: Contest, name: str, metric: str) -> TableCell:
    values = contest.values(name, metric)
    return values.mean() if metric in ("dose", "constraint_broken") else interval_text(values)


def _experiments(title: str, contest: Contest) -> Table:
    """The winner against each other controller, and each against the next."""
    ranked = contest.ranked()
    rows = [
        (f"{pair.first} − {pair.second}", interval_text(pair.gaps["raw_iae"]), _cultures(pair))
        for pair in contest.pairs
        if pair.first == ranked[0] or ranked.index(pair.second) == ranked.index(pair.first) + 1
    ]
    header = ["Pair", Labels.of(contest.experiment).metric("raw_iae"), _CULTURES]
    return Table(f"{title}: what a real experiment needs", header, rows)


def _cultures(pair: Pair) -> str:
    if math.isnan(pair.cultures):
        return "–"
    if math.isinf(pair.cultures):
        return f"more than {MAX_CULTURES:,}"
    text = f"{pair.cultures:,.0f}"
    if not pair.is_clear("raw_iae"):
        return f"{text} or far more, as the readings may not differ at all"
    fewest, most = pair.cultures_range
    if fewest < most:
        text += f" [{fewest:,.0f}, {most:,.0f}]"
    if pair.gaps["raw_iae"].mean() > 0:
        return f"{text}, but the readings favour {pair.second}"
    return text


def _differences(title: str, contest: Contest) -> Table:
    metrics = _defined(_SHOWN_DIFFERENCES, contest)
    rows: list[Sequence[TableCell]] = []
    for pair in contest.pairs:
        cells = [interval_text(pair.gaps[metric]) for metric in metrics]
        wins_pct = 100 * (pair.gaps["true_iae"] < 0).mean()
        rows.append([f"{pair.first} − {pair.second}", *cells, wins_pct, _cultures(pair)])
    labels = Labels.of(contest.experiment)
    header = ["Pair", *map(labels.metric, metrics), "First has the lower true IAE (%)", _CULTURES]
    return Table(f"{title}: paired differences", header, rows)
