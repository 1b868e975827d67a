"""Statistics of a metric over a population."""

import numpy as np
from scipy.special import stdtrit

from t4exp.settings import Array, Columns

CONFIDENCE = 0.95
_RESAMPLES = 2000
_RESAMPLED_AT_ONCE = 2_000_000  # values; it bounds the memory


def badness(name: str, values: Array) -> Array:
    """Return the metric so that more is worse. Never rising or settling is the worst of all."""
    if "time_in_band" in name or name.endswith(("settled", "risen")):
        return -values
    return np.where(np.isnan(values), np.inf, np.abs(values))


def comparable(metrics: Columns, name: str) -> Array:
    """Return the metric, with 0 for a rise that was too quick to time."""
    values = metrics[name]
    if "rise_time_h" not in name:
        return values
    has_risen = metrics[name.replace("rise_time_h", "risen")] == 1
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
            summary[f"{name}_count"] = int(values.sum())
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
    from scipy.stats import bootstrap

    values = values[np.isfinite(values)]
    if len(values) < 2:
        return np.nan, np.nan
    if np.ptp(values) == 0:
        return float(values[0]), float(values[0])
    low, high = bootstrap(
        (values,),
        np.mean,
        n_resamples=_RESAMPLES,
        confidence_level=CONFIDENCE,
        method="percentile",
        batch=max(1, _RESAMPLED_AT_ONCE // len(values)),
        rng=np.random.default_rng(0),
    ).confidence_interval
    return float(low), float(high)
