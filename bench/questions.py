"""The benchmark of common questions on an indexed lake, against ClickHouse and DuckDB."""

from __future__ import annotations

import dataclasses
import functools
import json
from pathlib import Path
from statistics import geometric_mean

from .engines import Engine, connect_to_ghlake, load_clickhouse, load_duckdb
from .inputs import Hours, Settings
from .measure import compare, measure_call, measure_process, print_table, temporary_folder, total_size
from .programs import GHLAKE, ingest, start_server
from .query_memory import measure_query_memory
from .question_texts import IS_STAR, OPENS_PULL_REQUEST, QUESTIONS
from .repeated_hours import write_days

PEERS = ("ClickHouse", "DuckDB")
FIRST_RUN = "ghlake's first run"
COLUMNS = ("ghlake", *PEERS, FIRST_RUN)


@dataclasses.dataclass(frozen=True)
class Result:
    """How one question was answered."""

    #: The time for each of `COLUMNS`.
    seconds: dict[str, float]
    #: Whether DuckDB's answer has any rows. With few days, some questions have none.
    has_rows: bool
    #: If ghlake's answer is not DuckDB's, both answers.
    difference: str | None


def questions(settings: Settings, days: int = 30) -> None:
    """index 30 days made of the given hours, and ask ghlake, ClickHouse and DuckDB 18 common questions"""
    with temporary_folder() as folder:
        lake, flat_folder = folder / "lake", folder / "flat"
        _load_and_index(write_days(settings.files, days, folder / "hours", flat_folder), lake)
        measure_query_memory(lake, folder / "without-index")
        with (
            load_clickhouse(flat_folder, folder / "clickhouse") as clickhouse,
            load_duckdb(flat_folder, folder / "duckdb.db") as duckdb,
            start_server(lake) as server,
            connect_to_ghlake(server.url) as ghlake,
        ):
            engines = {"ghlake": ghlake, "ClickHouse": clickhouse, "DuckDB": duckdb}
            names = {
                "repo": _fifth_busiest(duckdb, "repo_name", IS_STAR),
                "user": _fifth_busiest(duckdb, "user_login", OPENS_PULL_REQUEST),
            }
            results = {
                name: _measure_question(question, names, engines, lake, settings.rounds)
                for name, question in QUESTIONS.items()
            }
            server_peak_mb = server.peak_mb

    _print_results(results)
    print(f"The server's peak memory is {server_peak_mb:.0f} MB.")
    differences = [f"{name!r}: {result.difference}" for name, result in results.items() if result.difference]
    if differences:
        raise SystemExit("\n".join(["the answers to these questions differ:", *differences]))


def _load_and_index(hours: Hours, lake: Path) -> None:
    loading = ingest(hours, lake)
    indexing = measure_process(GHLAKE, "index", "--lake", lake, "--json")
    events_bytes = total_size((lake / "events").glob("archive_date=*/*/*.parquet"))
    index = json.loads(indexing.output)
    print_table(
        [f"{len(hours.files):,} hours, {index['rows']:,} events", "seconds", "CPU seconds", "peak MB", "table's MB"],
        [
            [name, step.seconds, step.cpu_seconds, round(step.peak_mb), round(size / 1e6)]
            for name, step, size in [("loading", loading, events_bytes), ("indexing", indexing, index["bytes"])]
        ],
    )
    print(f"\nIndexing takes {indexing.seconds / loading.seconds:.2f} times as long as loading.", flush=True)


def _fifth_busiest(engine: Engine, column: str, condition: str) -> str:
    """Return a value that is frequent, but not one of the outliers at the very top."""
    ranking = f"SELECT {column} FROM activity WHERE {condition} GROUP BY 1 ORDER BY count(*) DESC, 1 LIMIT 5"
    return engine.ask(ranking, {})[-1][0]


def _measure_question(
    question: str, names: dict[str, str], engines: dict[str, Engine], lake: Path, rounds: int
) -> Result:
    # A new server has nothing in its caches. The operating system may still have the files in its own.
    with start_server(lake) as new_server, connect_to_ghlake(new_server.url) as cold_engine:
        first_run = measure_call(lambda: cold_engine.ask(question, names))
    candidates = {
        name: functools.partial(measure_call, functools.partial(engine.ask, question, names))
        for name, engine in engines.items()
    }
    runs = compare(candidates, rounds) | {FIRST_RUN: first_run}

    # ClickHouse is no reference, because its table has empty strings and zeros in place of nulls.
    expected = runs["DuckDB"].output
    wrong = [runs[name].output for name in ("ghlake", FIRST_RUN) if runs[name].output != expected]
    return Result(
        seconds={name: run.seconds for name, run in runs.items()},
        has_rows=expected != "[]",
        difference=f"ghlake gives {wrong[0]}, and DuckDB gives {expected}" if wrong else None,
    )


def _print_results(results: dict[str, Result]) -> None:
    means = {column: geometric_mean(result.seconds[column] for result in results.values()) for column in COLUMNS}
    rows = [
        _table_row(name if result.has_rows else f"{name} (no rows)", result.seconds) for name, result in results.items()
    ]
    print_table(
        ["question", *(f"{column}, ms" for column in COLUMNS), "ghlake / faster peer"],
        [*rows, _table_row("geometric mean", means)],
    )
    worst = max(results, key=lambda name: _over_faster_peer(results[name].seconds))
    print(f"\nghlake's geometric mean is {_over_faster_peer(means):.2f} times the faster peer's.")
    print(f"Its worst question, {worst!r}, takes {_over_faster_peer(results[worst].seconds):.2f} times as long.")


def _table_row(name: str, seconds: dict[str, float]) -> list[object]:
    return [name, *(f"{seconds[column] * 1000:.1f}" for column in COLUMNS), _over_faster_peer(seconds)]


def _over_faster_peer(seconds: dict[str, float]) -> float:
    return seconds["ghlake"] / min(seconds[peer] for peer in PEERS)
