"""The embedded MLflow store: one SQLite file, with the artifacts in a folder beside it."""

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from filelock import FileLock

_SQLITE = "sqlite:///"
_ARTIFACTS = "mlartifacts"
# Marks the experiments whose artifacts move with the store.
BESIDE_STORE_TAG = "t4exp.artifacts_beside_store"
# Without these, MLflow would contact hosts that the user did not name.
QUIET_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
}


def tracking_uri(given: str | None) -> str:
    uri = given or os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}mlflow.db"
    path = local_path(uri)
    return _SQLITE + path.as_posix() if path else uri


def local_path(uri: str) -> Path | None:
    is_local = uri.startswith(_SQLITE)
    return Path(uri.removeprefix(_SQLITE)).expanduser().resolve() if is_local else None


def lock(path: Path) -> FileLock:
    path.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(f"{path}.lock", timeout=300)


def artifact_root(path: Path) -> str:
    return (path.parent / _ARTIFACTS).as_uri()


def exists(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def prepare(path: Path) -> None:
    """Create the store if it is missing, and mend it if it has moved. Hold the lock for this."""
    if not exists(path):
        _create(path)
    _repoint_artifacts(path)


def _create(path: Path) -> None:
    """Build it under another name: MLflow's own creation does not survive an interruption."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f"{path.name}.new-") as folder:
        draft = Path(folder) / path.name
        SqlAlchemyStore(_SQLITE + draft.as_posix(), artifact_root(path)).engine.dispose()
        os.replace(draft, path)


def _repoint_artifacts(path: Path) -> None:
    """MLflow keeps absolute artifact paths and has no call to change them."""
    root = artifact_root(path)
    if not (path.parent / _ARTIFACTS).is_dir():
        return  # The file has moved without its artifacts, which are still where they were.
    with closing(sqlite3.connect(path, timeout=60)) as database, database:
        moved = database.execute(
            "SELECT experiment_id, artifact_location FROM experiments JOIN experiment_tags"
            " USING (experiment_id) WHERE key = ? AND artifact_location != ?",
            (BESIDE_STORE_TAG, root),
        )
        for experiment, old in moved.fetchall():
            database.execute(
                "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                (root, experiment),
            )
            database.execute(
                "UPDATE runs SET artifact_uri = ?1 || substr(artifact_uri, length(?2) + 1)"
                " WHERE substr(artifact_uri, 1, length(?2) + 1) = ?2 || '/'",
                (root, old),
            )
