"""Reads users' YAML files."""

import re
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from t4exp.errors import InputError, one_line

MAX_FILE_BYTES = 1_000_000
OPENED: set[Path] = set()  # by this process: a job must not delete them, nor outlive a change
# YAML 1.1 would read 025 as 21, and 1:30 as 90.
_MISREAD = re.compile(r"[-+]?(0[0-9_]+|[0-9][0-9_]*(:[0-5]?[0-9])+(\.[0-9_]*)?)")


def read_yaml(path: Path, key: str) -> dict[str, Any]:
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{key}={path}: larger than the limit of {MAX_FILE_BYTES:,} bytes")
        raw = path.read_bytes()
        utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
        # Bytes of a legacy code page do no harm in comments.
        text = raw.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")
        _refuse_misread_numbers(text, f"{key}={path}")
        content = OmegaConf.to_container(OmegaConf.create(text))
    except OSError as error:
        raise InputError(f"{key}={path}: cannot be read ({error.strerror})") from error
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError, RecursionError) as error:
        raise InputError(f"{key}={path}: is not valid YAML ({one_line(error)})") from error
    if not isinstance(content, dict) or not content:
        raise InputError(f"{key}={path}: must hold keys and their values")
    if "\ufffd" in str(content):
        raise InputError(f"{key}={path}: has text in an unknown encoding; save it as UTF-8")
    OPENED.add(path.resolve())
    return {str(name): value for name, value in content.items()}


def _refuse_misread_numbers(text: str, source: str) -> None:
    for token in yaml.scan(text):
        if isinstance(token, yaml.ScalarToken) and token.plain and _MISREAD.fullmatch(token.value):
            meant = int(token.value.replace("_", "")) if ":" not in token.value else None
            if (read := yaml.safe_load(token.value)) != meant:
                raise InputError(
                    f"{source}: line {token.start_mark.line + 1}: YAML reads {token.value} as"
                    f" {read!r}; write a plain number with no leading zero, or quote the text"
                )
