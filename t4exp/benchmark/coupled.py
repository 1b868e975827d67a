"""Plants with two or three channels, made by tying generated ones together.

Each part is driven by a mixture of all inputs, and its output is drawn toward the others'. Both
ties leave the parts' own operating points as they are, so the targets can be held together.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from t4exp.benchmark.generated import PROTOCOL, Form, Generated, generate
from t4exp.config.overrides import literal
from t4exp.settings import Array

# The share of a part's drive that comes from the other inputs. Near a half, two inputs do nearly
# the same, and beyond it each does more to the other's output than to its own.
CROSS_SHARES = (0.0, 0.15, 0.3, 0.42, 0.75)
_MOST_EXCHANGE_PER_H = 0.5
_PREFIXES = ("a_", "b_", "c_")


@dataclass(frozen=True)
class Coupled:
    """Its parts, each with the target of its plain form."""

    parts: list[Generated]
    targets: list[float]
    mixing: Array  # (parts, inputs); each row sums to 1
    exchange_per_h: Array  # (parts, parts)

    @property
    def plain_forms(self) -> list[Form]:
        """One for each part."""
        return [Form(prefix=prefix) for prefix in _PREFIXES[: len(self.parts)]]

    def keys(self, path: Path, forms: Sequence[Form] = (), order: Sequence[int] = ()) -> list[str]:
        """Write the parts to a file in that order, and return the overrides that run them.

        Each form needs a prefix of its own, and all the same unit of time.
        """
        forms = forms or self.plain_forms
        order = order or range(len(forms))
        path.write_text("\n".join(self._tied(k, forms).text(forms[k]) for k in order))
        ranges = {f"{forms[k].prefix}u": forms[k].input_unit for k in order}
        targets = {f"{forms[k].prefix}y": self.targets[k] * forms[k].output_unit for k in order}
        return [
            f"plant={path}",
            f"plant.input={literal(list(ranges))}",
            f"plant.output={literal(list(targets))}",
            f"plant.time_unit={forms[0].time_unit}",
            f"actuator.amplitude_max={literal(ranges)}",
            f"setpoint={literal(targets)}",
            *PROTOCOL,
        ]

    def _tied(self, k: int, forms: Sequence[Form]) -> Generated:
        part = self.parts[k]
        drives = []
        exchange = ""
        for j, form in enumerate(forms):
            share = self.mixing[k, j] * part.holding / self.parts[j].holding
            rate = self.exchange_per_h[k, j]
            if share:
                drives.append(f"{share / form.input_unit:.17g}*{form.prefix}u")
            if rate:
                level = self.targets[k] / self.targets[j] / form.output_unit
                exchange += f"{rate:.17g}/H*({level:.17g}*S*{form.prefix}y - y) + "
        statements = [re.sub(r"\bu/U\b", f"({' + '.join(drives)})", own) for own in part.statements]
        return replace(
            part, statements=[re.sub(r"^y' = ", rf"\g<0>{exchange}", s) for s in statements]
        )


def couple(seed: int, folder: Path) -> Coupled:
    """Return the plant of this seed. With every fifth, from 0 on, the parts do not touch."""
    generator = np.random.default_rng([seed, 1])
    count = int(generator.integers(2, len(_PREFIXES) + 1))
    parts = [generate(int(own), jumps=("none",)) for own in generator.integers(10**6, size=count)]
    targets = [part.target(folder / "part.ant", Form()) for part in parts]
    cross_share = CROSS_SHARES[seed % len(CROSS_SHARES)]
    others = generator.uniform(0.2, 1, (count, count)) * (1 - np.eye(count))
    others /= others.sum(axis=1, keepdims=True)
    mixing = (1 - cross_share) * np.eye(count) + cross_share * others
    exchange = others * generator.uniform(0, cross_share * _MOST_EXCHANGE_PER_H, (count, 1))
    return Coupled(parts, targets, mixing, exchange)
