"""Finding and calling the `ghlake` binary, which does all the work."""

from __future__ import annotations

import datetime as dt
import functools
import importlib.metadata
import os
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path

from ._errors import Error

#: A year, month, day or hour as the command line takes it, a day, or an hour. A datetime without a zone is UTC.
When = str | dt.date
Location = str | os.PathLike[str]


@functools.cache
def binary() -> str:
    """The one in `GHLAKE_BINARY`, or else the one that came in the wheel, or else the one on the `PATH`."""
    try:
        files = importlib.metadata.files("ghlake") or []
    except importlib.metadata.PackageNotFoundError:
        files = []
    installed = [str(file.locate()) for file in files if file.name in ("ghlake", "ghlake.exe")]
    # `pip install --target` moves the binary without saying so in its record.
    beside = str(Path(__file__).parents[1] / "bin" / "ghlake")
    chosen = os.environ.get("GHLAKE_BINARY")
    for candidate in [chosen] if chosen else [*installed, beside, "ghlake"]:
        if found := shutil.which(candidate):
            return os.path.abspath(found)
    raise Error(f"cannot find the binary {chosen or 'ghlake'}; install the wheel, or name it in GHLAKE_BINARY")


def hour(when: When) -> str:
    if isinstance(when, dt.datetime):
        utc = when.astimezone(dt.timezone.utc) if when.tzinfo else when
        return f"{utc.date()}-{utc.hour}"
    return str(when)


def hours(start: When, end: When | None) -> list[str]:
    return ["--", *(hour(when) for when in (start, end) if when is not None)]


def flags(options: Mapping[str, object]) -> list[str]:
    """`overwrite=True, max_record="1GiB"` as `--overwrite --max-record=1GiB`."""

    def flag(name: str, value: object) -> str:
        if isinstance(value, dt.timedelta):
            value = f"{value // dt.timedelta(milliseconds=1)}ms"
        return "--" + name.replace("_", "-") + ("" if value is True else f"={value}")

    return [flag(name, value) for name, value in options.items() if value is not None and value is not False]


def environment(**settings: object) -> dict[str, str]:
    """Ours, with `GHLAKE_*` variables. Secrets go this way, because other users can see a process's arguments."""
    return os.environ | {f"GHLAKE_{name.upper()}": str(value) for name, value in settings.items() if value is not None}


def run(arguments: list[str], stdin: str = "", **settings: object) -> subprocess.CompletedProcess[str]:
    command, env = [binary(), *arguments], environment(**settings)
    return subprocess.run(command, input=stdin, capture_output=True, encoding="utf-8", env=env, check=False)


def cause(stderr: str) -> str:
    """The line in which the binary said why it failed."""
    errors = [line.removeprefix("error: ") for line in stderr.splitlines() if line.startswith("error: ")]
    return errors[0] if errors else stderr.strip() or "ghlake stopped without a word"
