"""A result's folder: a new result takes the place of an earlier one, and of nothing else."""

import json
import os
import re
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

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
def staging_in(folder: Path) -> Iterator[Path]:
    """Give a hidden folder to write into, which is gone afterwards."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as name:
        yield Path(name)


def replace_result(folder: Path, staging: Path, inputs: Collection[Path]) -> list[Path]:
    """Move the staged files into the folder, and return their paths within it."""
    written = sorted(path.relative_to(staging) for path in staging.rglob("*") if path.is_file())
    _remove_result(folder, inputs)
    listing = json.dumps({"files": [path.as_posix() for path in written]}, indent=2)
    (folder / _LISTING).write_text(listing + "\n", encoding="utf-8")
    # metrics.json comes last: where it exists, the rest does.
    for path in sorted(written, key=lambda path: path == Path("metrics.json")):
        (folder / path).parent.mkdir(exist_ok=True)
        os.replace(staging / path, folder / path)
    return written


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
        if path.resolve() not in inputs:
            path.unlink()
            with suppress(OSError):  # Only the emptied folder of a part can go.
                path.parent.rmdir()
