"""Checks of the index. The right answer always comes from a second lake that has the same events and no index."""

import collections
import re
import shutil
import tempfile
from pathlib import Path

import pyarrow as pa

from ghlake import connect

from .lake import Lake
from .processes import ghlake, serve

INDEX = "activity_index"
VIEWS = [
    *["activity", "events_flat", "stars", "commits", "pull_requests"],
    *["issues", "comments", "reviews", "pushes", "forks", "releases"],
]
EVERYTHING = "SELECT * FROM activity"
#: A scan of every column, a scan of the commits, and an aggregation: the index answers each in a different way.
PROBES = [
    EVERYTHING,
    "SELECT * FROM commits",
    "SELECT event_type, archive_hour, count(*), count(title), sum(push_size), min(ref) FROM activity GROUP BY 1, 2",
]


def without_index(lake):
    """A lake that has only the events of `lake`, and follows their changes. It is only for reading."""
    folder = Path(tempfile.mkdtemp(prefix="without-index-", dir="."))
    for name in ["events", "_ghlake"]:
        (folder / name).symlink_to(lake.path.absolute() / name)
    return Lake(folder.absolute())


def copy_events(lake, folder):
    """A lake that starts with the events of `lake`, and has a life of its own."""
    for name in ["events", "_ghlake"]:
        shutil.copytree(lake.path / name, folder / name)
    return Lake(folder)


def reader(lake, *flags):
    return connect(serve(lake, *flags).url)


def query(lake, sql, *flags):
    output = ghlake("query", sql, "--format", "arrow", "--lake", lake, *flags, text=False).stdout
    return pa.ipc.open_stream(output).read_all()


def in_order(table):
    """The rows in an order that depends only on their values. Arrow cannot sort by views of text, or by lists."""
    keys = {}
    for position, column in enumerate(table.columns):
        if pa.types.is_nested(column.type):
            column = pa.array(map(repr, column.to_pylist()), pa.string())
        keys[str(position)] = column.cast(pa.string()) if pa.types.is_string_view(column.type) else column
    return pa.table(keys).sort_by([(name, "ascending") for name in keys])


def difference(found, expected):
    """Describes how two results differ, whatever the order of their rows. It is None if they do not."""
    if found.schema != expected.schema:
        return f"the columns are\n{found.schema}\nand not\n{expected.schema}"
    if found.equals(expected) or in_order(found).equals(in_order(expected)):
        return None
    found_rows, expected_rows = (collections.Counter(map(repr, table.to_pylist())) for table in (found, expected))
    extra, missing = list(found_rows - expected_rows), list(expected_rows - found_rows)
    return f"{len(found)} rows for {len(expected)}, with {extra[:2]} and without {missing[:2]}"


def assert_same_answers(lake, plain=None, statements=PROBES):
    plain = plain or without_index(lake)
    for sql in statements:
        problem = difference(query(lake, sql), query(plain, sql))
        assert problem is None, f"{sql}: {problem}"


class Plan:
    """What the output of `--explain` says about where the rows came from."""

    def __init__(self, text):
        self.text = text
        index_lines = "\n".join(re.findall(r"Index(?:Aggregate)?Exec.*", text))
        self.index_hours = sum(map(int, re.findall(r"\bhours=(\d+)", index_lines)))
        self.reads_index, self.reads_events = bool(index_lines), "ActivityExec" in text
        self.aggregates_in_index = "IndexAggregateExec" in text
        counts = re.findall(r"row_groups=(\d+) read (\d+) skipped", index_lines)
        self.row_groups_read = sum(int(read) for read, _ in counts)
        self.row_groups_skipped = sum(int(skipped) for _, skipped in counts)

    def __repr__(self):
        return self.text

    @property
    def sources(self):
        """The number of hours that come from the index, and whether anything comes from the events."""
        return self.index_hours, self.reads_events


def explain(lake, sql=EVERYTHING, **settings):
    return Plan(ghlake("query", sql, "--explain", "--lake", lake, **settings).stdout)


def explain_on(server, sql=EVERYTHING):
    return Plan("\n".join(server.sql(f"EXPLAIN ANALYZE {sql}").to_table()["plan"].to_pylist()))


def index_files(lake):
    """The paths in the latest version of the index, relative to its folder."""
    return sorted(uri.split(f"/{INDEX}/")[1] for uri in lake.delta(INDEX).file_uris())


def assert_index_is_complete(lake, hour_count, plain=None):
    """The views read nothing but the index, and their answers are right. Another engine finds each row in it once."""
    plain = plain or without_index(lake)
    plan = explain(lake)
    assert plan.sources == (hour_count, False), plan
    assert_same_answers(lake, plain)
    expected = query(plain, "SELECT archive_date, archive_hour, seq FROM activity")
    stored = lake.delta(INDEX).to_pyarrow_dataset().to_table(columns=expected.column_names)
    problem = difference(stored.cast(expected.schema), expected)
    assert problem is None, f"the table {INDEX}: {problem}"


def counts(report, *keys):
    return tuple(report[key] for key in keys)
