"""The benchmark of writing users' tables from Python, compared with deltalake."""

from __future__ import annotations

import functools
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from .inputs import Settings
from .measure import BackgroundProcess, Measurement, compare, measure_call, print_table, temporary_folder
from .programs import GHLAKE

if TYPE_CHECKING:
    import pyarrow as pa

    import ghlake

ROWS = 5_000_000
#: Multiplying row numbers by this prime, modulo their count, shuffles them.
SHUFFLING_PRIME = 2_654_435_761
BATCH_ROWS = 500_000


def write(settings: Settings) -> None:
    """write and upsert 5 million generated rows, compared with deltalake, and measure memory at ten times that"""
    import pyarrow as pa

    import ghlake

    results = []
    with temporary_folder() as folder:
        lake = ghlake.Lake(folder / "lake", create=True)
        for order, shuffled in [("in order", False), ("shuffled", True)]:
            rows = pa.Table.from_batches(list(_generate(ROWS, shuffled=shuffled)))
            for name, seconds in _compare_writers(lake, folder / "peer", rows, settings.rounds).items():
                results.append([f"{name}, keys {order}", *seconds, seconds[0] / seconds[1]])
        print_table([f"{ROWS:,} rows", "ghlake, seconds", "deltalake, seconds", "ghlake / deltalake"], results)
        memory = (_measure_server(folder / f"lake-{count}", count) for count in (ROWS, 10 * ROWS))
        print_table(["shuffled rows", "first write, seconds", "upsert, seconds", "the server's peak MB"], memory)


def _generate(count: int, *, shuffled: bool) -> Iterator[pa.RecordBatch]:
    """Yield rows with the keys from 0 to `count`, a random score, a count and a short text."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.compute as pc

    random = np.random.default_rng(0)
    for start in range(0, count, BATCH_ROWS):
        keys = np.arange(start, min(start + BATCH_ROWS, count))
        if shuffled:
            keys = keys * SHUFFLING_PRIME % count
        names = pc.binary_join_element_wise("user", pa.array(random.integers(0, 10**6, len(keys))).cast("string"), "-")
        stars = random.integers(0, 1000, len(keys))
        yield pa.record_batch({"id": keys, "score": random.random(len(keys)), "stars": stars, "owner": names})


def _updates(count: int) -> pa.Table:
    """Return new scores for every hundredth key."""
    import numpy as np
    import pyarrow as pa

    keys = np.arange(0, count, 100)
    return pa.table({"id": keys, "score": np.full(len(keys), -1.0)})


def _compare_writers(lake: ghlake.Lake, peer: Path, rows: pa.Table, rounds: int) -> dict[str, tuple[float, float]]:
    """Return ghlake's and deltalake's seconds for a first write and for an upsert, and check that they agree."""
    import deltalake

    updates = _updates(len(rows))

    def merge() -> None:
        merger = deltalake.DeltaTable(peer).merge(updates, "t.id = s.id", source_alias="s", target_alias="t")
        merger.when_matched_update({"score": "s.score"}).when_not_matched_insert_all().execute()

    def drop() -> None:
        if "scores" in lake.tables():
            lake.drop_table("scores")

    def measure_from_nothing(remove: Callable[[], object], first_write: Callable[[], object]) -> Measurement:
        remove()
        return measure_call(first_write)

    times = compare(
        {
            "write": lambda: measure_from_nothing(
                drop,
                lambda: lake.create_table("scores", key=["id"]).write(rows),
            ),
            "peer's write": lambda: measure_from_nothing(
                lambda: shutil.rmtree(peer, ignore_errors=True), lambda: deltalake.write_deltalake(peer, rows)
            ),
            "upsert": lambda: measure_call(lambda: lake.table("scores").write(updates)),
            "peer's upsert": functools.partial(measure_call, merge),
        },
        rounds,
    )
    if (
        not lake.scan("scores", ordered=True)
        .to_table()
        .equals(deltalake.DeltaTable(peer).to_pyarrow_table().sort_by("id"))
    ):
        raise SystemExit("ghlake and deltalake have different rows")
    return {
        "first write": (times["write"].seconds, times["peer's write"].seconds),
        "upsert of every hundredth key": (times["upsert"].seconds, times["peer's upsert"].seconds),
    }


def _measure_server(lake: Path, count: int) -> list[object]:
    """Stream `count` rows to a new server and upsert some. The first time includes generating the rows."""
    import pyarrow as pa

    import ghlake

    ghlake.Lake(lake, create=True)
    with BackgroundProcess(GHLAKE, "serve", "--writable", "--lake", lake, "--listen", "127.0.0.1:0") as server:
        table = ghlake.connect(server.url).create_table("scores", key=["id"])
        schema = next(_generate(1, shuffled=False)).schema
        rows = pa.RecordBatchReader.from_batches(schema, _generate(count, shuffled=True))
        first_write = measure_call(lambda: table.write(rows))
        upsert = measure_call(lambda: table.write(_updates(count)))
        return [f"{count:,}", first_write.seconds, upsert.seconds, round(server.peak_mb)]
