"""What a resumed run must share with the one that began its journal."""

import hashlib
import json

from t4exp.config.files import is_yaml
from t4exp.config.overrides import Config, flatten, with_texts, without
from t4exp.errors import InputError
from t4exp.live.journal import Journal
from t4exp.output.files import hide_passwords
from t4exp.studies.base import Job
from t4exp.wording import shortened

_FREE_KEYS = ("tracking", "figures", "threads", "code_dirs", "study.timeout_s")
_LONGEST_SHOWN = 60
_REMEDY = "repeat the command as it was, or start a new run in another hydra.run.dir"


def identity_of(job: Job) -> Config:
    """Return its settings by dotted key, and a digest of each model and table that they name."""
    settings = without(flatten(with_texts(job.settings, hide_passwords)), _FREE_KEYS)
    files = {
        path.name: hashlib.sha256(content).hexdigest()
        for path, content in job.files_read.items()
        if content is not None and not is_yaml(path.name)
    }
    return dict(json.loads(json.dumps({"settings": settings, "files": files}, default=str)))


def require_unchanged(job: Job, journal: Journal) -> None:
    """Refuse a job that is not the one that began this journal."""
    start = journal.start()
    assert start
    remedy = _REMEDY if journal.is_left_safe else f"{_REMEDY}. The device may still be dosing"
    now = identity_of(job)
    before = start["settings"]
    for key in now["settings"] | before:
        if now["settings"].get(key) != before.get(key):
            new, old = (_shown(settings.get(key)) for settings in (now["settings"], before))
            raise InputError(f"{key}={new}: the live run in this folder began with {old}; {remedy}")
    for name, digest in now["files"].items():
        if start["files"].get(name) != digest:
            raise InputError(
                f"{name}: has changed since the live run in this folder began; {remedy}"
            )


def _shown(value: object) -> str:
    return shortened("null" if value is None else str(value), _LONGEST_SHOWN)
