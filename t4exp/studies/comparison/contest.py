"""The controllers' runs at one target, and what follows from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from t4exp.analysis.limit import least_true_iae, typical_culture
from t4exp.analysis.power import cultures_per_arm
from t4exp.config.overrides import last_part_of
from t4exp.output.outcome import rounded_text
from t4exp.settings import Array, Columns
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import Population
from t4exp.simulation.summary import badness, defined_mean, mean_interval
from t4exp.studies.base import Job
from t4exp.studies.parts.labels import true_twin

MEASURED = ("iae", "time_in_band_pct", "overshoot_pct", "settling_time_h")
TRUE = tuple(map(true_twin, MEASURED))
RAW = tuple(f"raw_{name}" for name in MEASURED)
_PAIRED = (*TRUE, *MEASURED, *RAW, "dose")
_AVERAGED = (
    *_PAIRED,
    "loop_failed",
    "constraint_broken",
    "time_above_ceiling_h",
    "time_below_floor_h",
)


class Pair(NamedTuple):
    """Two controllers, the one with the lower true IAE first."""

    first: str
    second: str
    gaps: Columns  # first less second, for each member
    cultures: float  # that each arm needs, to show the difference in raw IAE
    cultures_range: tuple[float, float]  # likewise, at the two ends of that difference's interval

    def is_clear(self, metric: str) -> bool:
        """Return whether the interval of the difference excludes 0. One member has none."""
        low, high = mean_interval(self.gaps[metric])
        return low > 0 or high < 0


def _cultures_range(first: Array, second: Array) -> tuple[float, float]:
    """The difference is itself an estimate. If it may be 0, no number of cultures is sure."""
    gaps = first - second
    low, high = mean_interval(gaps)
    fewest, most = sorted(
        cultures_per_arm(first - gaps.mean() + end, second) for end in (low, high)
    )
    return fewest, np.inf if low <= 0 <= high else most


class Limit(NamedTuple):
    """The least true IAE that a search finds."""

    typical: float  # of the world's typical culture
    members: Array  # of each of the first members


def limit_of(experiment: Experiment, results: Sequence[Population], most_members: int) -> Limit:
    """Return the limit. The controllers' own amplitudes are among the starts of its search."""
    everyone = results[0].members
    kept = [result.kept.amplitudes for result in results]
    count = min(most_members, *map(len, kept))
    if not experiment.uncertainty.varying(experiment.plant):
        # All members have one culture, so the best run of any of them is a rival.
        best = [
            amplitudes[[result.metrics["true_iae"][: len(amplitudes)].argmin()]]
            for amplitudes, result in zip(kept, results, strict=True)
        ]
        (limit,) = least_true_iae(experiment, everyone[:1], rivals=best)
        return Limit(float(limit), np.full(count, limit))

    members = np.append(everyone[:count], everyone[0])
    cultures = np.append(experiment.cultures(members[:-1]), typical_culture(experiment))
    rivals = [np.vstack([own[:count], np.median(own, axis=0, keepdims=True)]) for own in kept]
    limits = least_true_iae(experiment, members, cultures, rivals)
    return Limit(float(limits[-1]), limits[:-1])


@dataclass(frozen=True)
class Contest:
    """Each entry is by the controller's name. All met the same members."""

    target: str  # in words
    jobs: dict[str, Job]
    results: dict[str, Population]
    limit: Limit

    @property
    def experiment(self) -> Experiment:
        """One that stands for all, but for its controller."""
        return next(iter(self.jobs.values())).experiment

    @property
    def has_raw_iae(self) -> bool:
        """Whether every member has enough readings for it."""
        return all(np.isfinite(self.values(name, "raw_iae")).all() for name in self.results)

    def of_each_channel(self, of_outputs: str, of_inputs: str) -> list[str]:
        """Return the names of these metrics for each of several outputs, and of several inputs."""
        plant = self.experiment.plant
        names = [f"{plant.outputs[index]}.{of_outputs}" for index in plant.listed_outputs]
        names += [f"{plant.inputs[index]}.{of_inputs}" for index in plant.listed_inputs]
        return [name for name in names if name in next(iter(self.results.values())).metrics]

    def values(self, name: str, metric: str) -> Array:
        """Return a controller's metric for each member."""
        return self.results[name].metrics[metric]

    def iae_text(self, name: str, output: str = "") -> str:
        """Return a controller's mean true IAE, or that of one of several outputs."""
        metrics = self.results[name].metrics
        mean = metrics.get(f"{output}.true_iae", metrics["true_iae"]).mean()
        return rounded_text(mean, digits=4 if mean >= 1000 else 3)

    def ranked(self, metric: str = "true_iae") -> list[str]:
        """Return the names, the best first."""
        return sorted(
            self.results, key=lambda one: badness(metric, self.values(one, metric)).mean()
        )

    @cached_property
    def pairs(self) -> list[Pair]:
        """Each pair of controllers, those of the winner first."""
        pairs = []
        for first, second in combinations(self.ranked(), 2):
            gaps = {key: self.values(first, key) - self.values(second, key) for key in _PAIRED}
            arms = (self.values(first, "raw_iae"), self.values(second, "raw_iae"))
            pairs.append(Pair(first, second, gaps, cultures_per_arm(*arms), _cultures_range(*arms)))
        return pairs

    def metrics(self) -> dict[str, float]:
        """Return what metrics.json holds of it."""
        metrics = {
            f"{name}.{metric}_mean": defined_mean(self.values(name, metric))
            for name in self.results
            for metric in (*_AVERAGED, *self.of_each_channel("true_iae", "dose"))
        }
        metrics["limit.true_iae"] = self.limit.typical
        metrics["limit.true_iae_mean"] = self.limit.members.mean()
        return metrics

    def member_rows(self) -> Iterator[Columns]:
        """Yield each controller's part of members.csv."""
        for name, result in self.results.items():
            size = len(result.members)
            columns = {
                "setpoint": np.full(size, self.target, dtype=object),
                "controller": np.full(size, name, dtype=object),
                "member": result.members,
            }
            for metric, values in result.metrics.items():
                if not last_part_of(metric).startswith("segment"):
                    columns[metric] = values
            yield columns

    def pair_rows(self) -> Iterator[dict[str, object]]:
        """Yield its rows of pairs.csv."""
        for pair in self.pairs:
            for metric, gap in pair.gaps.items():
                low, high = mean_interval(gap)
                yield {
                    "setpoint": self.target,
                    "first": pair.first,
                    "second": pair.second,
                    "metric": metric,
                    "difference": defined_mean(gap),
                    "low": low,
                    "high": high,
                    "cultures_per_arm": pair.cultures if metric == "raw_iae" else np.nan,
                }
