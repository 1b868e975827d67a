import gc
import importlib
import os
import shutil
import sys

import pytest
from hypothesis import settings

os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", OPENBLAS_NUM_THREADS="1")
os.environ.pop("MLFLOW_TRACKING_URI", None)
gc.set_threshold(200_000, 20, 100)  # as the command does
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

STORING_FOLDERS = ("app", "output", "tests")
BROWSER_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture
def tmp_path(tmp_path, request):
    """Hydra composes anew for each path of a plant's file, so most tests take turns at one path.

    MLflow keeps a store open by its path, so any test that may use it has a path of its own.
    """
    may_store = request.node.get_closest_marker("long") or "ready_store" in request.fixturenames
    if may_store or request.path.parent.name in STORING_FOLDERS:
        yield tmp_path
        return
    shared = tmp_path.with_name("current")
    shared.mkdir()
    importlib.invalidate_caches()
    yield shared
    shared.rename(tmp_path / "left")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """Each test works in an empty folder, and takes its imports from there away with it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if module else None
        if str(file).startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    from t4exp.output import store

    path = tmp_path_factory.mktemp("store") / "mlflow.db"
    store.prepare(path)
    return path


@pytest.fixture
def ready_store(empty_store, own_folder):
    """A new process would take seconds to create its own."""
    shutil.copy(empty_store, "mlflow.db")


@pytest.fixture
def page():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("needs Chromium on the PATH: apt-get install chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=BROWSER_FLAGS)
        opened = browser.new_page(viewport={"width": 1440, "height": 900})
        opened.set_default_timeout(90_000)
        yield opened
        browser.close()
