"""Running a job."""

from __future__ import annotations

import json
import subprocess
from typing import TypedDict, cast

from . import _command
from ._command import Location, When
from ._errors import Error


class Report(TypedDict):
    """What `ghlake ingest --json` prints. Later releases add keys and states."""

    job: str | None
    state: str
    version: int | None
    rows: int
    duplicates: int
    repaired: int
    quarantined: int
    hours: dict[str, list[str]]
    failures: list[dict[str, str]]
    progress: dict[str, int]
    error: str | None


def ingest(
    start: When,
    end: When | None = None,
    *,
    lake: Location | None = None,
    source: Location | None = None,
    coordinator: str | None = None,
    token: str | None = None,
    **options: object,
) -> Report:
    """Loads the hours from `start` to `end`, both included, as one commit.

    It runs here, or on `coordinator`. `options` are the flags of `ghlake ingest`, like `overwrite=True`.
    Progress goes to stderr. Raises `Error` unless the job succeeds.
    """
    if coordinator is not None and source is not None:
        raise Error("the source is the coordinator's own setting, and cannot stand beside it")
    flags = _command.flags({"lake": lake, "coordinator": coordinator, **options})
    command = [_command.binary(), "ingest", "--json", *flags, *_command.hours(start, end)]
    # An empty variable counts as unset, so a source that is named here is never ignored for a coordinator's.
    env = _command.environment(source=source, token=token, coordinator=None if source is None else "")
    return report_of(subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8", env=env, check=False))


def report_of(done: subprocess.CompletedProcess[str]) -> Report:
    if not done.stdout:
        raise Error(_command.cause(done.stderr or f"ghlake ended with status {done.returncode}"))
    report = cast(Report, json.loads(done.stdout))
    if done.returncode != 0:
        raise Error(report["error"] or f"the job is {report['state']}", report)
    return report
