"""Make many hours out of a few real ones, by repeating their events with other ids, times and names."""

from __future__ import annotations

import dataclasses
import gzip
import json
import zlib
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from .inputs import FIRST_HOUR, Hours
from .peers import CORE_COUNT

#: The columns of `activity` that the peers get, with their types in ClickHouse.
FLAT_COLUMNS = {
    "event_type": "LowCardinality(String)",
    "repo_name": "LowCardinality(String)",
    "user_login": "LowCardinality(String)",
    "action": "LowCardinality(String)",
    "ref": "LowCardinality(String)",
    "title": "String",
    "body": "String",
    "language": "LowCardinality(String)",
    "number": "UInt32",
    "additions": "UInt32",
    "deletions": "UInt32",
    "push_size": "UInt32",
    "created_at": "DateTime('UTC')",
    "labels": "Array(LowCardinality(String))",
}

# A third of the users and repositories keep their names. The others are renamed after this many hours, so that the
# number of different names grows with time, about as it does in the archive.
HOURS_BETWEEN_RENAMES = (None, 12, 36)


class ZstdHours(Hours):
    """Hours whose files end in `.json.zst`, which are much quicker to write than gzip files."""

    @property
    def first_and_last(self) -> list[str]:
        """The names of the first and the last hour."""
        return [file.name.removesuffix(".json.zst") for file in (self.files[0], self.files[-1])]


@dataclasses.dataclass(frozen=True)
class Event:
    """A real event, ready to be repeated."""

    #: Its line of JSON, as a format string with the fields `id`, `user`, `repo` and `time`.
    template: bytes
    #: Its values of `FLAT_COLUMNS`.
    row: dict[str, Any]

    def repeat(self, hour_number: int, position: int) -> tuple[bytes, dict[str, Any]]:
        """Return the line of the copy at `position` in an hour, and the values in which its row differs."""
        user = _name_in_hour(self.row["user_login"], hour_number)
        repo = _name_in_hour(self.row["repo_name"], hour_number)
        original_time = self.row["created_at"]
        time = FIRST_HOUR + timedelta(hours=hour_number, minutes=original_time.minute, seconds=original_time.second)
        line = self.template % {
            b"id": b"%d" % (10**10 + hour_number * 10**6 + position),
            b"user": user.encode(),
            b"repo": repo.encode(),
            b"time": f"{time.isoformat()}Z".encode(),
        }
        return line, {"user_login": user, "repo_name": repo, "created_at": time}


def read_events(file: Path, limit: int | None = None) -> list[Event]:
    """Return the events of an archive file from 2015 or later, or the first `limit` of them."""
    events = []
    with gzip.open(file) as lines:
        for line in lines:
            record = json.loads(line)
            events.append(Event(_template_of(record), _row_of(record)))
            if len(events) == limit:
                break
    return events


def _template_of(record: dict[str, Any]) -> bytes:
    marked = record | {
        "id": "<<ghlake id>>",
        "actor": record["actor"] | {"login": "<<ghlake user>>"},
        "repo": record["repo"] | {"name": "<<ghlake repo>>"},
        "created_at": "<<ghlake time>>",
    }
    template = json.dumps(marked, ensure_ascii=False, separators=(",", ":")).replace("%", "%%")
    for field in ("id", "user", "repo", "time"):
        template = template.replace(f"<<ghlake {field}>>", f"%({field})b")
    return f"{template}\n".encode()


def _row_of(record: dict[str, Any]) -> dict[str, Any]:
    """Read the columns from the JSON without ghlake, so that the peers' answers are a check of ghlake's."""
    payload = record["payload"]
    pull_request = _first_object(payload, "pull_request")
    subject = _first_object(payload, "issue", "pull_request")
    repository = _first_object(_first_object(pull_request, "base"), "repo") or _first_object(payload, "forkee")
    labels = subject.get("labels")
    return {
        "event_type": record["type"],
        "repo_name": record["repo"]["name"],
        "user_login": record["actor"]["login"],
        "action": payload.get("action"),
        "ref": payload.get("ref"),
        "title": subject.get("title"),
        "body": _first_object(payload, "comment", "review", "release", "issue", "pull_request").get("body"),
        "language": repository.get("language"),
        "number": subject.get("number"),
        "additions": pull_request.get("additions"),
        "deletions": pull_request.get("deletions"),
        "push_size": payload.get("size"),
        "created_at": datetime.strptime(record["created_at"], "%Y-%m-%dT%H:%M:%SZ"),
        "labels": None if labels is None else [label["name"] for label in labels],
    }


def _first_object(parent: dict[str, Any], *keys: str) -> dict[str, Any]:
    return next((parent[key] for key in keys if parent.get(key)), {})


def _name_in_hour(name: str, hour_number: int) -> str:
    interval = HOURS_BETWEEN_RENAMES[zlib.crc32(name.encode()) % len(HOURS_BETWEEN_RENAMES)]
    if interval is None or hour_number < interval:
        return name
    return f"{name}-{hour_number // interval}"


def hour_name(hour_number: int) -> str:
    """Return the name of the hour that is `hour_number` hours after the first."""
    start = FIRST_HOUR + timedelta(hours=hour_number)
    return f"{start.date()}-{start.hour}"


def write_days(files: list[Path], days: int, hours_folder: Path, flat_folder: Path) -> Hours:
    """Create `hours_folder` with `days` of hours that repeat `files` in turn, and `flat_folder` with their rows.

    The work is done in other processes, which keeps this one small: see `measure_process`.
    """
    hours_folder.mkdir()
    flat_folder.mkdir()
    hour_numbers = range(days * 24)
    # In a file's name, the hour has no leading zero.
    in_time_order = sorted(files, key=lambda file: (file.name[:10], len(file.name), file.name))
    with ProcessPoolExecutor(CORE_COUNT) as pool:
        futures = [
            pool.submit(
                _write_copies, file, hour_numbers[first :: len(files)], hours_folder, flat_folder / f"{first}.parquet"
            )
            for first, file in enumerate(in_time_order[: len(hour_numbers)])
        ]
    for future in futures:
        future.result()
    return ZstdHours(hours_folder, [hours_folder / f"{hour_name(number)}.json.zst" for number in hour_numbers])


def _write_copies(file: Path, hour_numbers: range, hours_folder: Path, flat_file: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    other_types = {
        "UInt32": pa.int64(),
        "DateTime('UTC')": pa.timestamp("s"),
        "Array(LowCardinality(String))": pa.list_(pa.string()),
    }
    schema = pa.schema({name: other_types.get(kind, pa.string()) for name, kind in FLAT_COLUMNS.items()})
    events = read_events(file)
    original = pa.Table.from_pylist([event.row for event in events], schema)
    with pq.ParquetWriter(flat_file, schema, compression="zstd") as flat_writer:
        for number in hour_numbers:
            copies = [event.repeat(number, position) for position, event in enumerate(events)]
            text = b"".join(line for line, _ in copies)
            (hours_folder / f"{hour_name(number)}.json.zst").write_bytes(pa.Codec("zstd", 1).compress(text))
            columns = dict(zip(schema.names, original.columns, strict=True))
            for name in copies[0][1]:
                columns[name] = [changes[name] for _, changes in copies]
            flat_writer.write_table(pa.table(columns, schema))
