"""The benchmarks of loading: against the peers, on old or growing inputs, on gRPC workers, and from a slow server."""

from __future__ import annotations

import functools
import json
import shutil
import sys
from collections.abc import Callable
from pathlib import Path

from .inputs import Hours, Settings, json_size, link_hours, write_large_hour
from .measure import (
    BackgroundProcess,
    Measurement,
    compare,
    measure_process,
    measure_self_timed_process,
    print_table,
    temporary_folder,
    total_size,
)
from .peers import CORE_COUNT, PEERS
from .programs import FLOOR, GHLAKE, ingest, start_coordinator, wait_for_workers

LARGE_HOUR_BYTES = 1.1e9
HUGE_HOUR_BYTES = 11e9
THROTTLED_BYTES_PER_SECOND = 7e6


def peers(settings: Settings) -> None:
    """load the hours with ghlake, DuckDB, Polars and ClickHouse"""
    with temporary_folder() as folder:
        hours = link_hours(settings.files, folder / "hours")
        _compare_with_peers(hours, settings, folder)


def large_hour(settings: Settings) -> None:
    """load one generated hour of 1.1 GB of JSON with ghlake, DuckDB, Polars and ClickHouse"""
    with temporary_folder() as folder:
        hours = write_large_hour(settings.files, folder / "hours", LARGE_HOUR_BYTES)
        _compare_with_peers(hours, settings, folder)


def _compare_with_peers(hours: Hours, settings: Settings, folder: Path) -> None:
    """Measure ghlake, the peers and the floor, and print the results. Each program writes to `folder / its name`."""
    flags = ["--type", settings.only_type] if settings.only_type else []
    candidates: dict[str, Callable[[], Measurement]] = {"ghlake": lambda: ingest(hours, folder / "ghlake", *flags)}
    for name in PEERS:
        candidates[name] = functools.partial(_run_peer, name, hours, folder / name, settings.only_type)
    # The floor includes compressing everything, which a filter spares.
    if FLOOR.is_file() and not settings.only_type:
        candidates["floor"] = functools.partial(measure_self_timed_process, FLOOR, *hours.files)
    results = compare(candidates, settings.rounds)
    floor = results.pop("floor", None)
    ghlake = results["ghlake"]

    gzip_mb = total_size(hours.files) / 1e6
    print(f"Hours: {len(hours.files)}, {gzip_mb:.0f} MB of gzip, {_rows_loaded(ghlake):,} rows, {CORE_COUNT} cores")
    if settings.only_type:
        print(f"All programs kept only the events of type {settings.only_type}.")
    rows = []
    for name, result in results.items():
        size_ratio = _parquet_to_gzip_ratio(folder / name, hours)
        rows.append([name, result.seconds, result.seconds / ghlake.seconds, round(result.peak_mb), size_ratio])
    print_table(["program", "seconds", "time / ghlake's", "peak MB", "output / gzip"], rows)

    print(f"\nghlake used {ghlake.cpu_seconds:.2f} s of CPU, and kept {ghlake.busy_cores:.2f} cores busy.")
    if not FLOOR.is_file():
        print(f"The floor was not measured, because {FLOOR} has not been built.")
    if floor is not None:
        print(
            f"That is {ghlake.cpu_seconds / floor.seconds:.2f} times the floor of {floor.seconds:.2f} s, which is the "
            "time to decompress with libdeflate and compress the raw text with zstd at level 1."
        )


def _run_peer(name: str, hours: Hours, output_folder: Path, only_type: str | None) -> Measurement:
    shutil.rmtree(output_folder, ignore_errors=True)
    flags = [f"--only-type={only_type}"] if only_type else []
    return measure_self_timed_process(
        sys.executable, "-B", "-m", "bench.peers", *flags, name, output_folder, *hours.files
    )


def old_formats(settings: Settings) -> None:
    """compare the bytes a second for hours of 2012 to 2014 with those for later hours (give files of both)"""
    old_files = [file for file in settings.files if "2012" <= file.name < "2015"]
    new_files = [file for file in settings.files if file.name >= "2015"]
    if not old_files or not new_files:
        raise SystemExit("`old-formats` needs hours of 2012 to 2014, and hours from 2015 or later")
    # With about as much input on both sides, starting and committing weigh the same.
    repeat = max(1, round(total_size(new_files) / total_size(old_files)))
    with temporary_folder() as folder:
        inputs = {
            "2015 or later": link_hours(new_files, folder / "new"),
            "2012 to 2014": link_hours(old_files, folder / "old", repeat),
        }
        candidates = {name: functools.partial(ingest, hours, folder / "lake") for name, hours in inputs.items()}
        results = compare(candidates, settings.rounds)
        rows = []
        rates = []
        for name, hours in inputs.items():
            seconds = results[name].seconds
            rates.append([size(hours.files) / 1e6 / seconds for size in (total_size, json_size)])
            rows.append([name, len(hours.files), f"{_rows_loaded(results[name]):,}", seconds, *rates[-1]])
    print_table(["hours of", "files", "rows", "seconds", "MB of gzip a second", "MB of JSON a second"], rows)
    gzip_ratio, json_ratio = (old / new for new, old in zip(*rates, strict=True))
    print(f"\nThe old hours load at {gzip_ratio:.2f} times the rate in gzip bytes, and {json_ratio:.2f} in JSON bytes.")


def growth(settings: Settings) -> None:
    """measure time and memory on growing inputs, and with other settings (needs 5 GB in TMPDIR)"""
    with temporary_folder() as folder:
        few_hours = link_hours(settings.files, folder / "few")
        many_hours = link_hours(settings.files, folder / "many", repeat=100)
        large = write_large_hour(settings.files, folder / "large", LARGE_HOUR_BYTES)
        huge = write_large_hour(settings.files, folder / "huge", HUGE_HOUR_BYTES)
        cases: list[tuple[str, Hours, list[str]]] = [
            (f"{len(few_hours.files)} hours", few_hours, []),
            (f"{len(many_hours.files):,} hours", many_hours, []),
            ("one hour of 1.1 GB", large, []),
            ("one hour of 11 GB", huge, []),
            ("one hour of 1.1 GB, `--memory 128MiB`", large, ["--memory", "128MiB"]),
            ("one hour of 1.1 GB, `--compression-level 9`", large, ["--compression-level", "9"]),
        ]
        print_table(
            ["input", "rows", "seconds", "peak MB", "output / gzip"],
            (_measure_growth_case(name, hours, flags, folder / "lake") for name, hours, flags in cases),
        )


def _measure_growth_case(name: str, hours: Hours, flags: list[str], lake: Path) -> list[object]:
    result = ingest(hours, lake, "--threads", 2, *flags)
    size_ratio = _parquet_to_gzip_ratio(lake, hours)
    return [name, f"{_rows_loaded(result):,}", result.seconds, round(result.peak_mb), size_ratio]


def workers(settings: Settings) -> None:
    """compare an embedded run with two single-threaded gRPC workers, and with a source of 7 MB/s per connection"""
    embedded = "embedded, two threads"
    cluster = "two gRPC workers"
    throttled = "embedded, 7 MB/s per connection"
    with temporary_folder() as folder:
        hours = link_hours(settings.files, folder / "hours", repeat=10)
        lake = folder / "lake"
        with BackgroundProcess(
            sys.executable, "-m", "bench.throttled_server", hours.folder, THROTTLED_BYTES_PER_SECOND
        ) as server:
            candidates = {
                embedded: lambda: ingest(hours, lake, "--threads", 2),
                cluster: lambda: _ingest_on_two_workers(hours, lake),
                throttled: lambda: ingest(hours, lake, "--threads", 2, source_url=server.url),
            }
            results = compare(candidates, settings.rounds)

    rows = []
    for name, result in results.items():
        # On the cluster only the submitting client is measured, and its CPU time says nothing about the workers.
        busy_cores = "" if name == cluster else result.busy_cores
        rows.append([name, result.seconds, results[embedded].seconds / result.seconds, busy_cores])
    print_table([f"{len(hours.files)} hours", "seconds", "throughput / embedded", "cores busy"], rows)


def _ingest_on_two_workers(hours: Hours, lake: Path) -> Measurement:
    """Start a coordinator and two workers on a new lake, and measure only the job."""
    shutil.rmtree(lake, ignore_errors=True)
    with start_coordinator(lake, hours.folder) as coordinator:
        worker_command = [GHLAKE, "worker", "--threads", 1, "--coordinator", coordinator.url]
        with BackgroundProcess(*worker_command), BackgroundProcess(*worker_command):
            wait_for_workers(coordinator, 2)
            return measure_process(
                GHLAKE, "ingest", *hours.first_and_last, "--coordinator", coordinator.url, "--require-all"
            )


def _rows_loaded(job: Measurement) -> int:
    return int(json.loads(job.output)["rows"])


def _parquet_to_gzip_ratio(output_folder: Path, hours: Hours) -> float:
    return total_size(output_folder.rglob("*.parquet")) / total_size(hours.files)
