import argparse
import os
import platform
import sys
from collections.abc import Callable, Sequence

from t4exp.benchmark.commands import compilation, start_up
from t4exp.benchmark.solvers import own_plant, thyroid
from t4exp.errors import T4expError
from t4exp.output.outcome import Block
from t4exp.output.terminal import render


def main() -> None:
    parser = argparse.ArgumentParser("python -m t4exp.benchmark")
    parser.add_argument("overrides", nargs="*", help="a plant file of your own, with actuator=hold")
    parser.add_argument("--only", choices=["solvers", "start-up", "compilation"])
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--members", type=int, default=1000)
    options = parser.parse_intermixed_args()
    parts: dict[str, Callable[[], Sequence[Block]]] = {
        "solvers": lambda: [
            *(own_plant(options.overrides, options.rounds) if options.overrides else []),
            *thyroid(options.rounds, options.members),
        ],
        "start-up": lambda: [start_up(min(options.rounds, 3))],
        "compilation": lambda: [compilation()],
    }
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in [options.only] if options.only else parts:
        print(f"\n{render(parts[name]())}", flush=True)


try:
    main()
except T4expError as error:
    sys.exit(f"Error: {error}")
