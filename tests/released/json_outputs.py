"""Makes ghlake print every kind of JSON, and lists the keys and their types in the form of json.txt."""

import gzip
import json
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from make_archive import events
from support.archive import text
from support.processes import coordinator, ghlake, report, until, worker

from .facts import Facts
from .fixture import UNFINISHED_HOUR, ReleasedLake

#: The heading in json.txt, and one value that the command printed.
Outputs = Iterator[tuple[str, object]]

JSON_TYPES = {dict: "object", list: "array", str: "string", bool: "boolean", int: "integer", float: "number"}
#: Several commands print the report of a job, in the same form.
JOB_REPORT = "ghlake ingest --json, and the other commands that report a job"
BROKEN_HOUR = "2016-01-02-1"
HOUR_WITH_NUL_BYTES = "2016-01-02-2"
#: Protobuf JSON leaves out fields that have their default value, so each option needs another value.
JOB_OPTIONS = [
    "--require-all",
    "--skip-failed",
    "--keep-raw",
    "--shard-hours=24",
    "--max-record=1MiB",
    "--max-depth=100",
    "--max-hour=1GiB",
    "--retries=1",
    "--connect-timeout=1s",
    "--stall-timeout=1m",
    "--compression-level=2",
]


def describe_json_outputs(folder: Path) -> Facts:
    """A key that has several types, such as string and null, gives one fact for each type that was seen."""
    facts: dict[str, set[str]] = {}
    for scenario in (maintenance_outputs, ingest_outputs, shard_outputs, cluster_outputs):
        lake = ReleasedLake(folder / scenario.__name__)
        (lake.archive / f"{BROKEN_HOUR}.json.gz").write_bytes(gzip.compress(text(events(BROKEN_HOUR, 20)))[:-100])
        for heading, value in scenario(lake):
            facts.setdefault(heading, set()).update(describe_value(value))
    return {heading: sorted(keys) for heading, keys in facts.items()}


def describe_value(value: object, path: str = "$") -> Iterator[str]:
    yield f"{path} {'null' if value is None else JSON_TYPES[type(value)]}"
    if isinstance(value, dict):
        for key, item in value.items():
            yield from describe_value(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from describe_value(item, f"{path}[]")


def json_lines(output: str) -> list[object]:
    return [json.loads(line) for line in output.splitlines()]


def maintenance_outputs(lake: ReleasedLake) -> Outputs:
    for record in json_lines(ghlake("damage", "--json", "--lake", lake).stdout):
        yield "ghlake damage --json, each line", record
    yield "ghlake history --json", lake.run("history")
    yield "ghlake export --json", lake.run("export", "repo_names", "--to", lake.path.parent / "repo_names.sql")
    yield "ghlake vacuum --json", lake.run("vacuum", "--retention", "0s")
    yield "ghlake vacuum --json", lake.run("vacuum", "--retention", "3650d")
    # The second restore changes nothing, so its version is null.
    yield "ghlake restore --json", lake.run("restore", 4)
    yield "ghlake restore --json", lake.run("restore", 4)
    lake.run("restore", 12)
    yield "ghlake derive --json", lake.run("derive", "star_totals", "--rebuild")
    lake.data_files()[0].unlink()
    yield "ghlake verify --json", lake.run("verify", status=1)


def ingest_outputs(lake: ReleasedLake) -> Outputs:
    yield JOB_REPORT, lake.ingest("2016-01-01", "2016-01-02", "--skip-failed", source=lake.archive)
    yield JOB_REPORT, lake.ingest(BROKEN_HOUR, source=lake.archive, status=1)
    yield JOB_REPORT, lake.ingest("not an hour", source=lake.archive, status=2)
    yield "ghlake hours --json", lake.run("hours", "2016-01-01", "2016-01-02")


def shard_outputs(lake: ReleasedLake) -> Outputs:
    records = events(HOUR_WITH_NUL_BYTES, 3)
    (lake.archive / f"{HOUR_WITH_NUL_BYTES}.json").write_bytes(text(records[:1]) + b"\0" + text(records[1:]))
    for flags in (
        ["2016-01-01-2", "2016-01-01-3", "--overwrite"],
        ["2016-01-01-0", "--refresh"],
        ["2016-01-01-0", "--raw-only"],
        [UNFINISHED_HOUR, HOUR_WITH_NUL_BYTES, *JOB_OPTIONS],
    ):
        specs = ghlake("shard", "plan", *flags, "--lake", lake, "--source", lake.archive).stdout
        for spec in json_lines(specs):
            yield "ghlake shard plan, each line", spec
        # The second run reuses the output of the first.
        results = ghlake("shard", "run", stdin=specs).stdout + ghlake("shard", "run", stdin=specs).stdout
        for result in json_lines(results):
            yield "ghlake shard run, each line", result


def cluster_outputs(lake: ReleasedLake) -> Outputs:
    recent = datetime.now(UTC) - timedelta(hours=2)
    recent_hour = f"{recent.date()}-{recent.hour}"
    (lake.archive / f"{recent_hour}.json").write_bytes(text(events(recent_hour, 3)))
    server = coordinator(lake, lake.archive, "--log-format", "json")
    worker(server.url)
    remote = ["--coordinator", server.url]

    yield JOB_REPORT, report("ingest", recent_hour, "--follow", "--detach", *remote)
    jobs = until(lambda: [job for job in report("jobs", "list", *remote) if job["parent"]])
    yield JOB_REPORT, jobs[0]
    for line in json_lines(server.log.rpartition("\n")[0]):
        yield "--log-format json, each line", line
