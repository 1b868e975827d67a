"""Statistics of a metric over a population."""

import numpy as np
from scipy.special import stdtrit

from t4exp.settings import Array, Columns

CONFIDENCE = 0.95
_RESAMPLES = 2000


def badness(name: str, values: Array) -> Array:
    """The metric, turned so that more is worse. Never rising or settling is the worst of all."""
    if "time_in_band" in name or name.endswith(("settled", "risen")):
        return -values
    return np.where(np.isnan(values), np.inf, np.abs(values))


def comparable(metrics: Columns, name: str) -> Array:
    """The metric, with 0 for a rise that was too quick to time."""
    risen = metrics[name.replace("rise_time_h", "risen")] if "rise_time_h" in name else 0
    return np.where((risen == 1) & np.isnan(metrics[name]), 0, metrics[name])


def summarise(metrics: Columns) -> dict[str, float]:
    """Each metric's worst value, and its statistics over the members where it is defined."""
    summary: dict[str, float] = {}
    for name in metrics:
        values = comparable(metrics, name)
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


def defined_mean(values: Array) -> float:
    defined = values[np.isfinite(values)]
    return float(defined.mean()) if len(defined) else np.nan


def t_interval(values: Array, confidence: float = CONFIDENCE) -> tuple[float, float]:
    """Student's interval for the mean, which suits few values better than the bootstrap."""
    if len(values) < 2:
        return np.nan, np.nan
    reach = (
        stdtrit(len(values) - 1, (1 + confidence) / 2) * values.std(ddof=1) / np.sqrt(len(values))
    )
    return float(values.mean() - reach), float(values.mean() + reach)


def mean_interval(values: Array) -> tuple[float, float]:
    """A percentile bootstrap confidence interval for the mean. One value has none."""
    from scipy.stats import bootstrap

    if len(values := values[np.isfinite(values)]) < 2:
        return np.nan, np.nan
    if np.ptp(values) == 0:
        return float(values[0]), float(values[0])
    low, high = bootstrap(
        (values,),
        np.mean,
        n_resamples=_RESAMPLES,
        confidence_level=CONFIDENCE,
        method="percentile",
        batch=max(1, 2_000_000 // len(values)),
        rng=np.random.default_rng(0),
    ).confidence_interval
    return float(low), float(high)
