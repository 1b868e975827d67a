"""Scripts that time other tools. Each runs in an environment of its own, and prints JSON.

Those tools are no dependencies, and pyPESTO's cannot be installed beside Hydra.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from t4exp.errors import T4expError


def run_peer(python: str, script: str, *arguments: str) -> dict[str, Any]:
    """Run one of these scripts on one thread, with the interpreter that has its tool."""
    path = Path(__file__).with_name(script)
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    environment["PATH"] = f"{Path(python).parent}{os.pathsep}{environment['PATH']}"
    with tempfile.TemporaryDirectory() as folder:
        command = [str(Path(python).absolute()), "-I", str(path), *arguments]
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder, env=environment)
    if done.returncode:
        raise T4expError(f"{script} failed: {done.stderr.strip()[-500:]}")
    return dict(json.loads(done.stdout.splitlines()[-1]))
