"""The benchmark's command line."""

import argparse
import os
import platform
import sys
from pathlib import Path

from t4exp.benchmark.commands import compilation, start_up
from t4exp.benchmark.decisions import mpc_speed
from t4exp.benchmark.fit_speed import fit_speed
from t4exp.benchmark.solvers import own_plant, thyroid, with_events
from t4exp.errors import T4expError
from t4exp.output.outcome import Block
from t4exp.output.terminal import render

_PARTS = ("solvers", "start-up", "compilation", "mpc", "fits")
_MOST_SLOW_ROUNDS = 3


def main() -> None:
    """Print a table for each part of the benchmark, or for the one that was chosen."""
    parser = argparse.ArgumentParser("python -m t4exp.benchmark")
    parser.add_argument("overrides", nargs="*", help="a plant file of your own, with actuator=hold")
    parser.add_argument("--only", choices=_PARTS)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--members", type=int, default=1000)
    parser.add_argument("--peer-python", help="the Python of an environment that has the peers")
    options = parser.parse_intermixed_args()
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    parts = [options.only] if options.only else _PARTS
    for part in parts:
        print(f"\n{render(_measure(part, options))}", flush=True)


def _measure(part: str, options: argparse.Namespace) -> list[Block]:
    if part == "start-up":
        return [start_up(min(options.rounds, _MOST_SLOW_ROUNDS))]
    if part == "compilation":
        return [compilation()]
    if part == "mpc":
        return [mpc_speed(min(options.rounds, _MOST_SLOW_ROUNDS), options.peer_python)]
    if part == "fits":
        real_data = os.environ.get("T4EXP_REAL_DATA")
        if not real_data:
            return ["The fits need other people's data: set T4EXP_REAL_DATA."]
        return [fit_speed(Path(real_data, "petab", "problems"), options.peer_python)]
    blocks = own_plant(options.overrides, options.rounds) if options.overrides else []
    return blocks + thyroid(options.rounds, options.members) + with_events(options.rounds)


try:
    main()
except T4expError as error:
    sys.exit(f"Error: {error}")
