"""The input of a benchmark: the archive files that the user names, and larger inputs generated from them."""

from __future__ import annotations

import dataclasses
import gzip
import io
import itertools
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

FIRST_HOUR = datetime(2016, 1, 1)
EVENT_ID = re.compile(rb'^\{"id":"\d+"')


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the user asked for on the command line."""

    #: Real archive files.
    files: list[Path]
    #: The number of runs to take the median of.
    rounds: int
    #: The only event type that ghlake and the peers keep, or None for all types.
    only_type: str | None


@dataclasses.dataclass
class Hours:
    """The archive files of consecutive hours, in a folder that has nothing else."""

    folder: Path
    files: list[Path]

    @property
    def first_and_last(self) -> list[str]:
        """The names of the first and the last hour, which are the arguments FROM and TO of `ghlake ingest`."""
        return [file.name.removesuffix(".json.gz") for file in (self.files[0], self.files[-1])]


def link_hours(files: list[Path], folder: Path, repeat: int = 1) -> Hours:
    """Create `folder` and fill it with consecutive hours, which are symbolic links to `files`, `repeat` times over."""
    folder.mkdir()
    links = []
    for index, file in enumerate(files * repeat):
        link = folder / _file_name(FIRST_HOUR + timedelta(hours=index))
        link.symlink_to(file.resolve())
        links.append(link)
    return Hours(folder, links)


def write_large_hour(files: list[Path], folder: Path, json_bytes: float) -> Hours:
    """Create `folder` with one hour of at least `json_bytes` of JSON, by repeating the events of `files`.

    Every event gets a new id, so that ghlake does not drop the repetitions as duplicates.
    """
    folder.mkdir()
    path = folder / _file_name(FIRST_HOUR)
    new_ids = itertools.count(10**10)
    with gzip.open(path, "wb", compresslevel=6) as output:
        for file in itertools.cycle(files):
            with gzip.open(file) as source:
                while lines := source.readlines(1 << 20):
                    output.write(_replace_ids(lines, new_ids))
            if output.tell() >= json_bytes:
                break
    return Hours(folder, [path])


def json_size(files: list[Path]) -> int:
    """Return the number of bytes to which the files decompress."""
    size = 0
    for file in files:
        with gzip.open(file) as source:
            size += source.seek(0, io.SEEK_END)
    return size


def _replace_ids(lines: list[bytes], new_ids: Iterator[int]) -> bytes:
    return b"".join(EVENT_ID.sub(b'{"id":"%d"' % next(new_ids), line, count=1) for line in lines)


def _file_name(hour: datetime) -> str:
    return f"{hour.date()}-{hour.hour}.json.gz"
