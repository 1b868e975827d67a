"""Control problems from the literature, with time in hours, and the tutorial's circuit."""

from pathlib import Path
from typing import NamedTuple

from t4exp.config.overrides import literal


class Problem(NamedTuple):
    """Its score is each target's IAE over that target, summed."""

    file: str
    ranges: dict[str, tuple[float, float]]  # of each input
    targets: dict[str, float]
    ceilings: dict[str, float]
    window_min: float
    horizon_h: float

    @property
    def overrides(self) -> list[str]:
        """Those that run it under untuned MPC."""
        keys = {
            "plant.input": list(self.ranges),
            "plant.output": list(self.targets | self.ceilings),
            "plant.time_unit": "h",
            "actuator.window_min": self.window_min,
            "actuator.amplitude_min": {name: low for name, (low, _) in self.ranges.items()},
            "actuator.amplitude_max": {name: high for name, (_, high) in self.ranges.items()},
            "setpoint": self.targets,
            "constraints.ceiling": self.ceilings or None,
            "horizon_h": self.horizon_h,
        }
        choices = [f"plant={self.file}", "actuator=hold", "controller=mpc"]
        return choices + [f"{key}={literal(value)}" for key, value in keys.items()]


def _file(name: str) -> str:
    return str(Path(__file__).with_name(f"{name}.ant"))


PROBLEMS = {
    "circuit": Problem(_file("circuit"), {"light": (0, 1)}, {"protein": 20}, {}, 30, 24),
    # After Lugagne et al. (2017). The target is its unstable point.
    "toggle switch": Problem(
        _file("toggle"), {"aTc": (0, 100), "IPTG": (0, 1)}, {"LacI": 750, "TetR": 300}, {}, 10, 16
    ),
    # After Johansson (2000). It has a zero in the right half-plane.
    "four tanks": Problem(
        _file("four_tanks"), {"v1": (0.5, 6), "v2": (0.5, 6)}, {"h1": 15, "h2": 13}, {}, 0.5, 0.5
    ),
    # After Klatt and Engell.
    "reactor": Problem(
        _file("reactor"), {"F": (5, 100), "Q": (-8500, 0)}, {"B": 1.05}, {"T": 136}, 1, 1
    ),
}
