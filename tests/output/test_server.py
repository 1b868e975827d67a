"""A real MLflow server, behind a proxy that injects faults."""

import datetime
import ipaddress
import math
import os
import re
import shlex
import shutil
import socket
import ssl
import subprocess
import sys
import uuid
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from t4exp.errors import TrackingError
from t4exp.output import contact, store
from t4exp.output.tracking import Record, Tracker
from tests.output.faulty_proxy import HOST, Fault, faulty_proxy
from tests.support import command, metrics_in, rows_of, run_job, wait_until

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def port(tmp_path_factory, empty_store):
    with socket.create_server((HOST, 0)) as probe:
        port = probe.getsockname()[1]
    arguments = [sys.executable, "-m", "mlflow", "server", "--workers", "1"]
    arguments += ["--host", HOST, "--port", str(port), "--backend-store-uri", "sqlite:///mlflow.db"]
    environment = os.environ | store.QUIET_ENVIRONMENT
    environment["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"

    def listens():
        assert server.poll() is None
        with socket.socket() as client:
            return client.connect_ex((HOST, port)) == 0

    folder = tmp_path_factory.mktemp("server")
    shutil.copy(empty_store, folder)
    with subprocess.Popen(arguments, cwd=folder, env=environment) as server:
        try:
            wait_until(listens)
            yield port
        finally:
            server.terminate()


@pytest.fixture
def proxy(port, monkeypatch):
    monkeypatch.setattr(contact, "_PAUSES_S", (0,) * len(contact._PAUSES_S))
    monkeypatch.setattr(contact, "_down_until", {})
    with faulty_proxy(port) as proxy:
        yield proxy


@pytest.fixture
def client(port):
    """With no proxy before it."""
    import mlflow

    return mlflow.MlflowClient(f"http://{HOST}:{port}")


@pytest.fixture
def name():
    return uuid.uuid4().hex


@pytest.fixture
def record():
    """It takes two batches."""
    Path("a.txt").write_text("text")
    params = {f"key{number}": number for number in range(101)}
    series = {"level": np.array([1, math.nan, 3])}
    return Record(
        "run", params, {}, 0, metrics={"iae": 2}, series=series, artifacts=[Path("a.txt")]
    )


def runs_in(client, name):
    """The deleted ones too."""
    from mlflow.entities import ViewType

    experiment = client.get_experiment_by_name(name)
    return client.search_runs([experiment.experiment_id], run_view_type=ViewType.ALL)


def assert_logged_once(client, name):
    (run,) = runs_in(client, name)
    assert run.info.status == "FINISHED"
    assert len(run.data.params) == 101
    assert len(client.get_metric_history(run.info.run_id, "iae")) == 1
    assert len(client.get_metric_history(run.info.run_id, "window/level")) == 3
    assert [(file.path, file.file_size) for file in client.list_artifacts(run.info.run_id)] == [
        ("a.txt", 4)
    ]


STEPS = ["get-by-name", "experiments/create", "runs/create", "runs/update", "log-batch", "a.txt"]


@pytest.mark.parametrize(
    "fault",
    [
        Fault("", 429),
        Fault("", 429, body=b'{"message": "slow down"}'),
        Fault("", 503),
        Fault("", 502, carried_out=True),
        Fault("", None, carried_out=True),
    ],
    ids=["429", "429 in JSON", "503", "502 after the work", "no answer after the work"],
)
def test_a_fault_at_every_step_loses_nothing_and_doubles_nothing(
    fault, proxy, client, name, record
):
    proxy.faults += [replace(fault, path=step, times=2) for step in STEPS]
    Tracker(proxy.uri, name).log(record)
    assert all(fault.hits for fault in proxy.faults)
    assert_logged_once(client, name)


def test_a_server_that_refuses_every_second_request_gets_it_all(proxy, client, name, record):
    proxy.faults.append(Fault("", 429, every=2))
    Tracker(proxy.uri, name).log(record)
    assert_logged_once(client, name)


def test_a_run_that_could_not_be_found_at_first_leaves_no_twin(proxy, client, name, record):
    tracker = Tracker(proxy.uri, name)
    proxy.faults.append(Fault("runs/create", 502, times=4))
    proxy.faults.append(Fault("runs/create", 502, times=1, carried_out=True))
    tracker.log(record)
    found = {(run.info.status, run.info.lifecycle_stage) for run in runs_in(client, name)}
    assert found == {("FINISHED", "active"), ("FAILED", "deleted")}


def test_an_outage_is_given_up_and_the_next_job_does_not_sit_it_out(proxy, name):
    proxy.faults.append(Fault("", 503))
    for requests_so_far in (7, 9):
        with pytest.raises(TrackingError, match=r"keeps answering 503 \(Service Unavailable\)"):
            Tracker(proxy.uri, name)
        assert proxy.faults[0].hits == requests_so_far


def test_a_lasting_502_leaves_no_run_running_and_a_later_attempt_completes_it(
    proxy, client, name, record
):
    tracker = Tracker(proxy.uri, name)
    proxy.faults.append(Fault("", 502, after=3))  # From the second batch on.
    with pytest.raises(TrackingError, match="keeps answering 502"):
        tracker.log(record)
    (run,) = runs_in(client, name)
    assert (run.info.status, run.data.metrics["iae"]) == ("FAILED", 2)

    proxy.faults.clear()
    tracker.log(record, again=True)
    assert_logged_once(client, name)


def test_a_refused_batch_is_an_error_under_async_logging(proxy, client, name, record, monkeypatch):
    monkeypatch.setenv("MLFLOW_ENABLE_ASYNC_LOGGING", "true")
    proxy.faults.append(Fault("log-batch", 400))
    with pytest.raises(TrackingError, match="The proxy refuses"):
        Tracker(proxy.uri, name).log(record)
    assert proxy.faults[0].hits == 1
    assert [run.info.status for run in runs_in(client, name)] == ["FAILED"]


def test_a_long_job_is_logged_if_the_server_is_back_by_its_end(proxy, client, name):
    proxy.faults.append(Fault("", 503, times=7))
    warnings = []
    keys = ("tracking=mlflow", f"tracking.uri={proxy.uri}", f"tracking.experiment={name}")
    run_job("out", *keys, "population=2", "horizon_h=2", warnings=warnings)
    assert "keeps answering 503" in warnings[0]
    assert [run.info.status for run in runs_in(client, name)] == ["FINISHED"]


def test_a_resumed_sweep_logs_what_it_had_computed(proxy, client):
    Path("mine.yaml").write_text("_target_: mine.Mine")
    Path("mine.py").write_text(
        "class Mine:\n"
        "    def start(self, context): open('starts', 'a').write('x')\n"
        "    def step(self, sample): return 0.02\n"
    )
    sweep = ["-m", "controller=mine.yaml", "horizon_h=4", "figures=false", "hydra.sweep.dir=sweep"]
    sweep.append("tracking.experiment=1.10,2026_01_15")
    proxy.faults.append(Fault("samples.csv", 403, after=1))
    first = command(*sweep, f"tracking.uri={proxy.uri}")
    assert first.returncode == 1
    assert [row["status"] for row in rows_of("sweep/summary.csv")] == ["FINISHED", "FAILED"]
    starts = Path("starts").read_text()

    proxy.faults.clear()
    second = command(*sweep, f"tracking.uri={proxy.uri}")
    assert second.returncode == 0, second.stdout
    assert Path("starts").read_text() == starts
    row = rows_of("sweep/summary.csv")[1]
    (run,) = runs_in(client, "2026_01_15")
    assert (row["tracking.experiment"], row["mlflow_run_id"]) == ("2026_01_15", run.info.run_id)
    assert (run.info.status, run.data.metrics["iae"]) == ("FINISHED", metrics_in("sweep/1")["iae"])
    assert math.isnan(run.data.metrics["settling_time_h"])
    assert len(client.get_metric_history(run.info.run_id, "window/amplitude")) == 3
    assert "samples.csv" in [file.path for file in client.list_artifacts(run.info.run_id)]
    assert len(runs_in(client, "1.10")) == 1


def self_signed_tls():
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives import serialization as stored
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    owner = x509.Name.from_rfc4514_string("CN=test")
    today = datetime.datetime.now(datetime.UTC)
    day = datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(owner, owner, key.public_key(), 1, today - day, today + day)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(HOST))])
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem = stored.Encoding.PEM
    Path("cert.pem").write_bytes(certificate.public_bytes(pem))
    secret = key.private_bytes(pem, stored.PrivateFormat.PKCS8, stored.NoEncryption())
    Path("key.pem").write_bytes(secret)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain("cert.pem", "key.pem")
    return tls


def test_a_bad_certificate_is_called_that_and_the_remedy_works(port, client, name, monkeypatch):
    with faulty_proxy(port, self_signed_tls()) as proxy:
        with pytest.raises(
            TrackingError, match=r"certificate is not trusted \(self.signed"
        ) as error:
            Tracker(proxy.uri, name)
        monkeypatch.setenv(re.search(r"MLFLOW_\w+", str(error.value))[0], "cert.pem")
        Tracker(proxy.uri, name)
    assert client.get_experiment_by_name(name)


def test_https_to_a_plain_server_is_not_called_silence(proxy, name):
    with pytest.raises(TrackingError, match="no secure connection could be made"):
        Tracker(proxy.uri.replace("http", "https"), name)


def test_the_environments_experiment_id_is_honoured(proxy, client, name, monkeypatch):
    number = client.create_experiment(name)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", number)
    keys = ("tracking=mlflow", f"tracking.uri={proxy.uri}", "horizon_h=2")
    run_job("out", *keys)
    run_job("out", *keys, "tracking.experiment=t4exp")
    assert len(runs_in(client, name)) == 1

    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "other")
    with pytest.raises(TrackingError, match="MLFLOW_EXPERIMENT_NAME is other"):
        Tracker(proxy.uri, "other")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", "999999")
    monkeypatch.delenv("MLFLOW_EXPERIMENT_NAME")
    with pytest.raises(TrackingError, match=r"ID=999999: .* has no such experiment"):
        Tracker(proxy.uri, None)


def test_the_hint_restores_a_deleted_experiment(proxy, client, name):
    from click.testing import CliRunner
    from mlflow.experiments import commands

    client.delete_experiment(client.create_experiment(name))
    with pytest.raises(TrackingError, match="was deleted") as error:
        Tracker(proxy.uri, name)
    setting, *words = shlex.split(str(error.value).partition("with: ")[2])
    assert words[:2] == ["mlflow", "experiments"]
    CliRunner().invoke(commands, words[2:], env=dict([setting.split("=", 1)]))
    assert client.get_experiment_by_name(name).lifecycle_stage == "active"
