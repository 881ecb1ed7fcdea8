"""The peak memory of queries that keep values for each group, with the default limit of 1 GiB."""

from __future__ import annotations

from pathlib import Path

from .measure import measure_process, print_table
from .programs import GHLAKE

AGGREGATES = (
    "count(DISTINCT repo_name)",
    "count(DISTINCT repo_name), count(DISTINCT archive_date)",
    "count(DISTINCT repo_name), median(seq)",
    "array_agg(repo_name ORDER BY created_at)",
)


def measure_query_memory(indexed_lake: Path, folder: Path) -> None:
    """Print what each aggregate costs as a whole process. `folder` becomes a lake with the same events and no index."""
    folder.mkdir()
    for name in ("events", "_ghlake"):
        (folder / name).symlink_to(indexed_lake / name)
    header = ["for each user who pushes", "seconds", "peak MB", "seconds with the index", "peak MB with the index"]
    print_table(header, ([name, *_cost(name, folder), *_cost(name, indexed_lake)] for name in AGGREGATES))


def _cost(aggregate: str, lake: Path) -> tuple[float, int]:
    sql = (
        f"SELECT user_login, count(*) AS n, {aggregate} FROM events_flat WHERE event_type = 'PushEvent' "
        "GROUP BY 1 ORDER BY n DESC LIMIT 20"
    )
    run = measure_process(GHLAKE, "query", sql, "--lake", lake, "--format", "jsonl")
    return run.seconds, round(run.peak_mb)
