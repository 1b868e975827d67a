"""A result's folder: a new result takes the place of an earlier one, and of nothing else."""

import glob
import json
import os
import re
import shutil
import socket
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from t4exp.errors import InputError, WriteError

_STAGING = ".writing-"
_NO_LOCK = (OSError, NotImplementedError)  # It is held, or the file system has none.
_LISTING = ".result"  # names the files that t4exp wrote into its folder
# The files that release 0.1, which kept no such list, could write.
_UNLISTED = re.compile(
    r"(metrics|versions)\.json|(config|plant|uncertainty|tuned)\.yaml|report\.html|model\.xml"
    r"|(samples(_\w+)?|trajectory|members|pairs|cases|predictions|forecast|estimates|sensitivity|sobol)\.csv"
    r"|(run|population|fit|forecast|tuning|(ranking|tracking)(_\d+)?|sensitivity|stability|waveform|solver_noise"
    r"|(r?apid|fixed_pid|open_loop|band_lock)(_sweep)?|as_published|fair|ablation|metrics|robustness"
    r"|readings_only|first_reading|time_resolution)\.png"
)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name this path in any failure: the system names none for a full disk, or a hidden draft."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        raise write_error(path, error) from error


def write_error(path: Path, cause: OSError) -> WriteError:
    """Return the error that says why a path cannot be written."""
    return WriteError(f"{path}: cannot be written ({cause.strerror or cause})")


@contextmanager
def staging_in(folder: Path) -> Iterator[Path]:
    """Give a hidden folder to write into, which is gone afterwards.

    Its lock tells other processes that it is in use. The system frees it if this one is killed.
    """
    staging = folder / f"{_own_prefix()}{uuid.uuid4().hex[:12]}"
    lock = _lock_of(staging)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _clear_abandoned(folder.glob(f"{_STAGING}*"))
        with suppress(*_NO_LOCK):
            lock.acquire()
        staging.mkdir()
        yield staging
    finally:
        _remove(staging, lock)


def clear_leftovers(root: Path, folders: str = ".") -> None:
    """Remove what killed processes were writing in the `folders` of a root, a pattern.

    Only this machine's are judged, since a network may not show another's lock.
    """
    pattern = f"{folders}/{glob.escape(_own_prefix())}*"
    _clear_abandoned(root / name for name in glob.glob(pattern, root_dir=root))


def _own_prefix() -> str:
    return f"{_STAGING}{socket.gethostname()}-"


def _lock_of(staging: Path) -> FileLock:
    return FileLock(f"{staging}.lock", timeout=0)


def _clear_abandoned(paths: Iterable[Path]) -> None:
    for staging in filter(os.path.isdir, list(paths)):
        with suppress(*_NO_LOCK):
            lock = _lock_of(staging)
            lock.acquire()
            _remove(staging, lock)


def _remove(staging: Path, lock: FileLock) -> None:
    shutil.rmtree(staging, ignore_errors=True)
    with suppress(OSError):
        lock.release()
        os.unlink(lock.lock_file)


def replace_result(folder: Path, staging: Path, inputs: Collection[Path]) -> list[Path]:
    """Move the staged files into the folder, and return their paths within it."""
    written = sorted(path.relative_to(staging) for path in staging.rglob("*") if path.is_file())
    changed = [path for path in written if not _is_unchanged_config(folder, staging, path)]
    refuse_replacing([folder / path for path in changed], inputs)

    listing = json.dumps({"files": [path.as_posix() for path in written]}, indent=2)
    (staging / _LISTING).write_text(listing + "\n", encoding="utf-8")
    _remove_result(folder, inputs)
    # metrics.json comes last: where it exists, the rest does.
    for path in sorted([Path(_LISTING), *written], key=lambda path: path == Path("metrics.json")):
        with writing(folder / path):
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            os.replace(staging / path, folder / path)
    return written


def _is_unchanged_config(folder: Path, staging: Path, path: Path) -> bool:
    if path.name != "config.yaml":
        return False
    return holds(folder / path, (staging / path).read_text(encoding="utf-8"))


def holds(path: Path, text: str) -> bool:
    """Return whether there is a file with just this text."""
    try:
        return path.read_text(encoding="utf-8") == text
    except (OSError, ValueError):
        return False


def refuse_replacing(paths: Iterable[Path], inputs: Collection[Path]) -> None:
    """Refuse to write any of these files if it is an input, by whatever link or spelling."""
    for path in paths:
        if _is_among(path, inputs):
            raise InputError(
                f"{path}: is an input, which a result of that name would replace;"
                " rename it, or choose another folder for the results"
            )


def _is_among(path: Path, inputs: Collection[Path]) -> bool:
    if not os.path.exists(path):
        return False
    return any(os.path.exists(other) and path.samefile(other) for other in inputs)


def result_files(folder: Path) -> list[Path]:
    """Return the files that t4exp wrote into a folder."""
    try:
        names = json.loads((folder / _LISTING).read_bytes())["files"]
        paths = [folder / name for name in names]
    except (OSError, ValueError, KeyError, TypeError):
        return _files_of_release_0_1(folder)
    inside = folder.resolve()
    return [path for path in paths if path.is_file() and path.resolve().is_relative_to(inside)]


def _files_of_release_0_1(folder: Path) -> list[Path]:
    if not (folder / "versions.json").exists():
        return []
    folders = [folder]
    for versions_file in folder.glob("[!.]*/versions.json"):
        is_part_of_study = not (versions_file.parent / ".hydra").exists()
        if is_part_of_study:
            folders.append(versions_file.parent)
    paths = [path for own in folders for path in sorted(own.iterdir())]
    return [path for path in paths if _UNLISTED.fullmatch(path.name)]


def _remove_result(folder: Path, inputs: Collection[Path]) -> None:
    metrics_first = sorted(result_files(folder), key=lambda path: path.name != "metrics.json")
    for path in metrics_first:
        if not _is_among(path, inputs):
            path.unlink()
            with suppress(OSError):  # Only emptied folders can go, such as that of a part.
                for parent in path.relative_to(folder).parents[:-1]:
                    (folder / parent).rmdir()
