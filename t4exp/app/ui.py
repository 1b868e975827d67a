"""`t4exp ui`: MLflow's browser interface for the local store, on loopback."""

import argparse
import http.client
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import closing
from importlib import metadata

from t4exp.config.compose import compose
from t4exp.errors import InputError, TrackingError, one_line
from t4exp.output import store
from t4exp.output.files import hide_passwords
from t4exp.output.tracking import MlflowTracking, Tracker, tracking_of

HOST = "127.0.0.1"
_APP = "t4exp"  # ui_server.py
_PORTS = range(5000, 5100)
_START_LIMIT_S = 120
_KEEP_COLUMNS = 'To keep its columns after Back or a reload, click "Override saved view" once.'


def serve(arguments: Sequence[str]) -> None:
    """Serve the store until Ctrl-C, or print the address of the server that already has it."""
    parser = argparse.ArgumentParser("t4exp ui", description="Browse the results in MLflow.")
    parser.add_argument("--port", type=int, help="by default the first free one from 5000")
    parser.add_argument("overrides", nargs="*", help="tracking.uri=... or tracking.experiment=...")
    options = parser.parse_intermixed_args(arguments)
    tracking = tracking_of(compose(options.overrides))
    if not isinstance(tracking, MlflowTracking):
        raise InputError("ui: shows MLflow's runs, so it needs tracking=mlflow")
    uri = store.tracking_uri(tracking.uri)
    if uri.startswith("http"):
        print(f"The runs are at {tracking.open().link(uri)}\n{_KEEP_COLUMNS}")
        return

    port = _free_port(options.port)
    tracker = tracking.open()  # The server must not be the one to create or migrate the store.
    _run_server(tracker, port)


def _run_server(tracker: Tracker, port: int) -> None:
    # One worker and no job runner start in a fifth of the time, with a sixth of the memory.
    command = [sys.executable, "-m", "mlflow", "server"]
    command += ["--host", HOST, "--port", str(port), "--workers", "1"]
    has_door = bool(metadata.entry_points(group="mlflow.app", name=_APP))  # once it is installed
    if has_door:
        command += ["--app-name", _APP]
    environment = os.environ | store.QUIET_ENVIRONMENT
    environment |= {
        "MLFLOW_BACKEND_STORE_URI": tracker.uri,  # Any user can read a command line.
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_ENABLE_AI_GATEWAY": "false",
    }
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        server = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
        try:
            link = tracker.link(f"http://{HOST}:{port}")
            if has_door:
                link = link.replace("/#", f"/{_APP}#")
            else:
                link += f"\n{_KEEP_COLUMNS}"
            if _wait_until_ready(server, port):
                print(f"The runs are at {link}\nPress Ctrl-C to stop.", flush=True)
                server.wait()
            log.seek(0)
            last_words = hide_passwords(log.read())[-300:]
            raise TrackingError(f"MLflow's server stopped: {one_line(last_words)}")
        except KeyboardInterrupt:
            pass
        finally:
            server.terminate()
            server.wait()


def _free_port(wanted: int | None) -> int:
    if wanted is not None and not 0 < wanted < 65536:
        raise InputError(f"--port {wanted}: must be from 1 to 65535")
    candidates = [wanted] if wanted else _PORTS
    for port in candidates:
        try:
            socket.create_server((HOST, port)).close()
        except OSError:
            continue
        return port
    raise InputError(f"--port {port}: is in use; choose another")


def _wait_until_ready(server: subprocess.Popen[bytes], port: int) -> bool:
    deadline = time.monotonic() + _START_LIMIT_S
    while server.poll() is None and time.monotonic() < deadline:
        try:
            with closing(http.client.HTTPConnection(HOST, port, timeout=2)) as connection:
                connection.request("GET", "/health")
                return connection.getresponse().status == 200
        except OSError:
            time.sleep(0.1)
    return False
