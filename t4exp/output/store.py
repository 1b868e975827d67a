"""The embedded MLflow store: one SQLite file, with the artifacts in a folder beside it."""

import os
import re
import sqlite3
import tempfile
import threading
from concurrent.futures import Future
from contextlib import closing
from functools import cache
from importlib import metadata, util
from pathlib import Path
from urllib.parse import unquote

from filelock import FileLock

from t4exp.output.terminal import warn

_SQLITE = "sqlite:///"
_DATABASE_PATIENCE_S = 5.0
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
    """Return the store that the user has named, or else mlflow.db in the working folder."""
    return given or os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}mlflow.db"


def local_path(uri: str) -> Path | None:
    """Return the file of a SQLite store, or None for any other kind."""
    match = re.match(r"sqlite(?:\+pysqlite)?:///([^?]*)", uri)
    return Path(unquote(match[1])).expanduser().resolve() if match else None


def absolute_uri(uri: str) -> str:
    """Return the URI with a file's whole path, in which signs such as ? and % are escaped."""
    path = local_path(uri)
    if path is None:
        return uri
    _, _, query = uri.partition("?")
    return f"{_uri_of(path)}?{query}" if query else _uri_of(path)


def _uri_of(path: Path) -> str:
    from sqlalchemy import URL

    return URL.create("sqlite", database=path.as_posix()).render_as_string()


def is_database(uri: str) -> bool:
    """Return whether the URI names a database server."""
    return bool(re.match(r"(postgresql|mysql|mssql)\b", uri))


def probe_database(uri: str) -> None:
    """Raise unless the database answers within seconds, and needs no migration.

    MLflow would wait minutes for a silent server, and migrate an old database unasked.
    """
    import sqlalchemy

    engine = sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool)
    answer: Future[str | None] = Future()

    def ask_for_revision() -> None:
        try:
            with engine.connect() as connection:
                has_version = sqlalchemy.inspect(connection).has_table("alembic_version")
                query = sqlalchemy.text("SELECT version_num FROM alembic_version")
                answer.set_result(connection.scalar(query) if has_version else None)
        except Exception as error:
            answer.set_exception(error)

    asking = threading.Thread(target=ask_for_revision, daemon=True)
    asking.start()
    asking.join(_DATABASE_PATIENCE_S)
    if not answer.done():
        raise TimeoutError("timed out")
    revision = answer.result()
    if revision and _is_outdated(revision):
        raise RuntimeError(
            "an older MLflow wrote this database; back it up, then run: mlflow db upgrade"
        )


def lock(path: Path) -> FileLock:
    """Return the lock that a process holds while it prepares the store."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(f"{path}.lock", timeout=300)


def artifact_root(path: Path) -> str:
    """Return the URI of the folder beside the store that holds its artifacts."""
    return (path.parent / _ARTIFACTS).as_uri()


def exists(path: Path) -> bool:
    """Return whether the store has been created. An empty file is none."""
    return path.exists() and path.stat().st_size > 0


def prepare(path: Path) -> None:
    """Create the store if it is missing, and mend it if it is old or has moved. Hold the lock."""
    if not exists(path):
        _create(path)
    _migrate_after_backup(path)
    _repoint_artifacts(path)


def _create(path: Path) -> None:
    """Build it under another name: MLflow's own creation does not survive an interruption."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f"{path.name}.new-") as folder:
        draft = Path(folder) / path.name
        SqlAlchemyStore(_uri_of(draft), artifact_root(path)).engine.dispose()
        os.replace(draft, path)


@cache
def _is_outdated(revision: str) -> bool:
    """Does one of MLflow's migrations start from it? Asking Alembic would take half a second."""
    package = util.find_spec("mlflow")
    assert package
    scripts = Path(str(package.origin)).parent.glob("store/db_migrations/versions/*.py")
    start = re.compile(rf"^down_revision\b[^#=]*=[\s(\w\"',]*?{re.escape(revision)}", re.MULTILINE)
    return any(start.search(script.read_text(encoding="utf-8")) for script in scripts)


def _migrate_after_backup(path: Path) -> None:
    with closing(sqlite3.connect(path, timeout=60)) as database:
        tables = database.execute("SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'")
        if not tables.fetchone():
            raise RuntimeError("this file is not an MLflow store, and is left as it is")
        (revision,) = database.execute("SELECT version_num FROM alembic_version").fetchone()
        if not _is_outdated(revision):
            return
        version = metadata.version("mlflow")
        backup = _unused_backup_path(path, version)
        with closing(sqlite3.connect(backup)) as copy:
            database.backup(copy)
    warn(
        f"an older MLflow wrote {path.name}, and cannot open it once MLflow {version} has."
        f" A backup as it was is in {backup}"
    )
    import sqlalchemy
    from mlflow.store.db.utils import _initialize_tables

    engine = sqlalchemy.create_engine(_uri_of(path))
    _initialize_tables(engine)
    engine.dispose()


def _unused_backup_path(path: Path, version: str) -> Path:
    stem = f"{path.name}.before-mlflow-{version}"
    backup = path.with_name(f"{stem}.bak")
    number = 1
    while backup.exists():
        number += 1
        backup = path.with_name(f"{stem}-{number}.bak")
    return backup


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
