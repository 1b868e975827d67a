"""Statistics of a metric over a population."""

import numpy as np

from t4exp.settings import Array, Columns

CONFIDENCE = 0.95
_RESAMPLES = 2000


def badness(name: str, values: Array) -> Array:
    """The metric, turned so that more is worse. Never rising or settling is the worst of all."""
    if "time_in_band" in name or name.endswith("settled"):
        return -values
    return np.where(np.isnan(values), np.inf, np.abs(values))


def summarise(metrics: Columns) -> dict[str, float]:
    """Each metric's worst value, and its statistics over the members where it is defined."""
    summary: dict[str, float] = {}
    for name, values in metrics.items():
        defined = values[np.isfinite(values)]
        defined = defined if len(defined) else np.array([np.nan])
        summary |= {
            f"{name}_mean": float(defined.mean()),
            f"{name}_median": float(np.median(defined)),
            f"{name}_p90": float(np.percentile(defined, 90)),
            f"{name}_worst": float(values[badness(name, values).argmax()]),
            f"{name}_sd": float(defined.std(ddof=1)) if len(defined) > 1 else np.nan,
        }
        if name.endswith("settled"):
            summary[f"{name}_count"] = int(values.sum())
    return summary


def mean_interval(values: Array) -> tuple[float, float]:
    """A percentile bootstrap confidence interval for the mean. One value has none."""
    from scipy.stats import bootstrap

    if len(values) < 2 or not np.isfinite(values).all():
        return np.nan, np.nan
    if np.ptp(values) == 0:
        return float(values[0]), float(values[0])
    low, high = bootstrap(
        (values,), np.mean, n_resamples=_RESAMPLES, confidence_level=CONFIDENCE,
        method="percentile", batch=max(1, 2_000_000 // len(values)), rng=np.random.default_rng(0),
    ).confidence_interval  # fmt: skip
    return float(low), float(high)
