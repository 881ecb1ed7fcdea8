"""The input of a benchmark: real hours, and larger inputs made from them."""

from __future__ import annotations

import dataclasses
import gzip
import itertools
import re
from datetime import datetime, timedelta
from pathlib import Path

FIRST = datetime(2016, 1, 1)


@dataclasses.dataclass
class Hours:
    """Consecutive hours in a folder of their own."""

    folder: Path
    files: list[Path]

    @property
    def range(self) -> list[str]:
        return [file.name.removesuffix(".json.gz") for file in (self.files[0], self.files[-1])]


def linked(files: list[Path], count: int, folder: Path) -> Hours:
    """`count` hours that are links to `files`, over and over."""
    folder.mkdir()
    starts = [FIRST + timedelta(hours=number) for number in range(count)]
    links = [folder / f"{start.date()}-{start.hour}.json.gz" for start in starts]
    for link, file in zip(links, itertools.cycle(files)):
        link.symlink_to(file.resolve())
    return Hours(folder, links)


def one_large(files: list[Path], size: float, folder: Path) -> Hours:
    """One hour of at least `size` bytes of JSON: the records of `files`, over and over, with fresh ids."""
    folder.mkdir()
    path, ids = folder / "2016-01-01-0.json.gz", itertools.count(10**10)
    with gzip.open(path, "wb", compresslevel=6) as out:
        for file in itertools.cycle(files):
            with gzip.open(file) as lines:
                while batch := lines.readlines(1 << 20):
                    out.write(
                        b"".join(re.sub(rb'^\{"id":"\d+"', b'{"id":"%d"' % next(ids), it, count=1) for it in batch)
                    )
            if out.tell() >= size:
                break
    return Hours(folder, [path])
