"""The benchmark of what a query costs for each hour in the lake, however few events those hours have."""

from __future__ import annotations

import collections
import functools
import gzip
import json
from pathlib import Path

from .inputs import Hours, Settings
from .measure import compare, measure_process, print_table, temporary_folder
from .programs import GHLAKE, ingest
from .repeated_hours import hour_name, read_events

HOUR_COUNT = 35_000
EVENTS_PER_HOUR = 10
SAMPLE_SIZE = 2_000


def many_hours(settings: Settings, days: int | None = None) -> None:
    """load and index 35,000 tiny hours, and time whole `ghlake query` processes with and without the index"""
    hour_count = HOUR_COUNT if days is None else days * 24
    with temporary_folder() as folder:
        lake = folder / "lake"
        hours, stars = _write_tiny_hours(settings.files[0], hour_count, folder / "hours")
        if not stars:
            raise SystemExit(f"the first events of {settings.files[0]} include no star")
        [(repo, star_count)] = stars.most_common(1)
        queries = {
            "one repository's stars": (f"SELECT count(*) AS n FROM stars WHERE repo_name = '{repo}'", star_count),
            "count(*)": ("SELECT count(*) AS n FROM activity", hour_count * EVENTS_PER_HOUR),
        }

        # The queries run on the same events in all three states, so the last hour is loaded before any of them.
        steps = {f"load {hour_count - 1:,} hours": ingest(Hours(hours.folder, hours.files[:-1]), lake)}
        steps["index them"] = measure_process(GHLAKE, "index", "--lake", lake)
        last_hour = hours.first_and_last[1]
        steps["load one more"] = measure_process(GHLAKE, "ingest", last_hour, "--source", hours.folder, "--lake", lake)
        one_hour_behind = _measure_queries(queries, lake, settings.rounds)
        steps["index it"] = measure_process(GHLAKE, "index", "--lake", lake)
        complete = _measure_queries(queries, lake, settings.rounds)
        measure_process(GHLAKE, "index", "--drop", "--lake", lake)
        without_index = _measure_queries(queries, lake, settings.rounds)

    print_table(
        ["step", "seconds", "peak MB"], [[name, step.seconds, round(step.peak_mb)] for name, step in steps.items()]
    )
    print_table(
        [f"index of {hour_count:,} hours", *(f"{name}, {unit}" for name in queries for unit in ("ms", "peak MB"))],
        [["complete", *complete], ["one hour behind", *one_hour_behind], ["none", *without_index]],
    )


def _write_tiny_hours(source: Path, hour_count: int, folder: Path) -> tuple[Hours, collections.Counter[str]]:
    """Create `folder` with hours that repeat the first events of `source`. Also return each repository's stars."""
    folder.mkdir()
    sample = read_events(source, SAMPLE_SIZE)
    files = []
    stars: collections.Counter[str] = collections.Counter()
    for number in range(hour_count):
        lines = []
        for position in range(EVENTS_PER_HOUR):
            event = sample[(number * EVENTS_PER_HOUR + position) % len(sample)]
            line, changes = event.repeat(number, position)
            lines.append(line)
            if event.row["event_type"] == "WatchEvent":
                stars[changes["repo_name"]] += 1
        files.append(folder / f"{hour_name(number)}.json.gz")
        files[-1].write_bytes(gzip.compress(b"".join(lines), compresslevel=1))
    return Hours(folder, files), stars


def _measure_queries(queries: dict[str, tuple[str, int]], lake: Path, rounds: int) -> list[int]:
    """Return the milliseconds and the peak MB of each query. Each is given with the count that it must find."""
    candidates = {
        name: functools.partial(measure_process, GHLAKE, "query", sql, "--lake", lake, "--format", "jsonl")
        for name, (sql, _) in queries.items()
    }
    cells = []
    for name, run in compare(candidates, rounds).items():
        sql, expected = queries[name]
        if json.loads(run.output) != {"n": expected}:
            raise SystemExit(f"{sql} gives {run.output.strip()}, but the right count is {expected}")
        cells += [round(run.seconds * 1000), round(run.peak_mb)]
    return cells
