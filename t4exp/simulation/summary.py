"""Statistics of a metric over a population."""

from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from t4exp.settings import Array, Columns

CONFIDENCE = 0.95
_RESAMPLES = 2000
_RESAMPLED_AT_ONCE = 2_000_000  # values; it bounds the memory


def badness(name: str, values: Array) -> Array:
    """Return the metric so that more is worse. Never rising or settling is the worst of all."""
    name = name.rpartition(".")[2]  # A channel's name says nothing.
    if "time_in_band" in name or name.endswith(("settled", "risen")):
        return np.where(np.isnan(values), np.inf, -values)
    if name.endswith("trough"):
        return -values
    if name.endswith("peak"):
        return np.where(np.isnan(values), np.inf, values)
    return np.where(np.isnan(values), np.inf, np.abs(values))


def comparable(metrics: Columns, name: str) -> Array:
    """Return the metric, with 0 for a rise that was too quick to time."""
    values = metrics[name]
    if not name.endswith("rise_time_h"):
        return values
    has_risen = metrics[name.removesuffix("rise_time_h") + "risen"] == 1
    return np.where(has_risen & np.isnan(values), 0, values)


def summarise(metrics: Columns) -> dict[str, float]:
    """Return each metric's worst value, and its statistics over the members that have one."""
    summary: dict[str, float] = {}
    for name in metrics:
        values = comparable(metrics, name)
        defined = values[np.isfinite(values)]
        if len(defined) == 0:
            defined = np.array([np.nan])
        summary[f"{name}_mean"] = float(defined.mean())
        summary[f"{name}_median"] = float(np.median(defined))
        summary[f"{name}_p90"] = float(np.percentile(defined, 90))
        summary[f"{name}_worst"] = float(values[badness(name, values).argmax()])
        summary[f"{name}_sd"] = float(defined.std(ddof=1)) if len(defined) > 1 else np.nan
        if name.endswith("settled"):
            summary[f"{name}_count"] = values.sum().item()
    return summary


def defined_mean(values: Array) -> float:
    """Return the mean of the finite values, or NaN if there are none."""
    defined = values[np.isfinite(values)]
    return float(defined.mean()) if len(defined) else np.nan


def t_interval(values: Array, confidence: float = CONFIDENCE) -> tuple[float, float]:
    """Return Student's interval for the mean, which suits few values better than the bootstrap."""
    if len(values) < 2:
        return np.nan, np.nan
    quantile = stdtrit(len(values) - 1, (1 + confidence) / 2)
    half_width = quantile * values.std(ddof=1) / np.sqrt(len(values))
    return float(values.mean() - half_width), float(values.mean() + half_width)


def mean_interval(values: Array) -> tuple[float, float]:
    """Return a percentile bootstrap interval for the mean. One value has none: NaN and NaN."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return np.nan, np.nan
    if np.ptp(values) == 0:
        return float(values[0]), float(values[0])
    if _RESAMPLES * len(values) <= _RESAMPLED_AT_ONCE:
        means = _shares_of_resamples(len(values)) @ values
    else:
        generator = np.random.default_rng(0)
        means = np.array([generator.choice(values, len(values)).mean() for _ in range(_RESAMPLES)])
    low, high = np.quantile(means, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
    return float(low), float(high)


@lru_cache(maxsize=8)
def _shares_of_resamples(count: int) -> Array:
    """Each value's share in each resample. A comparison needs hundreds of intervals of one size."""
    drawn = np.random.default_rng(0).integers(0, count, (_RESAMPLES, count))
    places = drawn + count * np.arange(_RESAMPLES)[:, None]
    return np.bincount(places.ravel(), minlength=drawn.size).reshape(drawn.shape) / count
