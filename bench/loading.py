"""How fast hours are loaded: beside the peers, at larger sizes, on workers, and from a slow server."""

from __future__ import annotations

import dataclasses
import functools
import json
import os
import shutil
import sys
from argparse import Namespace
from pathlib import Path

from . import hours as inputs
from .hours import Hours
from .measure import BINARY, RELEASE, Background, Run, in_turn, run, scratch, size, table

PEERS = ["duckdb", "polars", "clickhouse"]
CORES = len(os.sched_getaffinity(0))


def ingest(hours: Hours, lake: Path, *flags: object, source: object = None) -> Run:
    shutil.rmtree(lake, ignore_errors=True)
    source = source or hours.folder
    return run(BINARY, "ingest", *hours.range, "--source", source, "--lake", lake, "--require-all", "--json", *flags)


def self_timed(*command: object) -> Run:
    """Runs a program that prints its own seconds."""
    whole = run(*command)
    return dataclasses.replace(whole, seconds=float(whole.output))


def _beside_peers(hours: Hours, arguments: Namespace, work: Path) -> None:
    def peer(name: str) -> Run:
        shutil.rmtree(work / name, ignore_errors=True)
        return self_timed(sys.executable, "-B", arguments.peers, name, work / name, *hours.files)

    rivals = {"ghlake": functools.partial(ingest, hours, work / "ghlake")}
    if arguments.peers.is_file():
        rivals |= {name: functools.partial(peer, name) for name in PEERS}
    else:
        print(f"There is no {arguments.peers}, so ghlake runs alone; --peers names the script.")
    rivals["floor"] = functools.partial(self_timed, RELEASE / "examples" / "floor", *hours.files)
    runs, gzip_bytes = in_turn(arguments.rounds, rivals), size(hours.files)
    own, floor = runs["ghlake"], runs.pop("floor").seconds
    rows = json.loads(own.output)["rows"]
    print(f"Hours: {len(hours.files)}, {gzip_bytes / 1e6:.0f} MB of gzip, {rows:,} rows, {CORES} cores")
    share = {name: size((work / name).rglob("*.parquet")) / gzip_bytes for name in runs}
    table(
        "program | seconds | times ghlake's | peak MB | output / gzip",
        [(name, it.seconds, it.seconds / own.seconds, round(it.peak_mb), share[name]) for name, it in runs.items()],
    )
    print(f"\nghlake used {own.cpu:.2f} s of CPU, and kept {own.cpu / own.seconds:.2f} cores busy.")
    print(f"That is {own.cpu / floor:.2f} times the floor of {floor:.2f} s: libdeflate, and zstd 1 over the raw text.")


def peers(arguments: Namespace) -> None:
    """ghlake beside DuckDB, Polars and ClickHouse"""
    with scratch() as work:
        _beside_peers(inputs.linked(arguments.files, len(arguments.files), work / "hours"), arguments, work)


def large_hour(arguments: Namespace) -> None:
    """the same on one hour of 1.1 GB of JSON"""
    with scratch() as work:
        _beside_peers(inputs.one_large(arguments.files, 1.1e9, work / "hours"), arguments, work)


def growth(arguments: Namespace) -> None:
    """time and memory as the input grows, and with other settings (needs 5 GB in TMPDIR)"""
    files = arguments.files
    with scratch() as work:
        few, many = [inputs.linked(files, times * len(files), work / f"x{times}") for times in (1, 100)]
        large, larger = [inputs.one_large(files, each, work / f"{each}") for each in (1.1e9, 11e9)]
        cases = {
            f"{len(few.files)} hours": (few, ""),
            f"{len(many.files):,} hours": (many, ""),
            "one hour of 1.1 GB": (large, ""),
            "one hour of 11 GB": (larger, ""),
            "one hour of 1.1 GB, `--memory 128MiB`": (large, "--memory 128MiB"),
            "one hour of 1.1 GB, `--compression-level 9`": (large, "--compression-level 9"),
        }

        def row(name: str) -> tuple[object, ...]:
            hours, flags = cases[name]
            it = ingest(hours, work / "lake", "--threads", 2, *flags.split())
            share = size((work / "lake").rglob("*.parquet")) / size(hours.files)
            return name, f"{json.loads(it.output)['rows']:,}", it.seconds, round(it.peak_mb), share

        table("input | rows | seconds | peak MB | output / gzip", map(row, cases))


def workers(arguments: Namespace) -> None:
    """two one-thread gRPC workers beside the embedded run, and a server held to 7 MB/s a connection"""
    with scratch() as work:
        hours = inputs.linked(arguments.files, 10 * len(arguments.files), work / "hours")

        def cluster() -> Run:
            shutil.rmtree(work / "lake", ignore_errors=True)
            place = ["--lake", work / "lake", "--source", hours.folder]
            with Background(BINARY, "coordinator", "--listen", "127.0.0.1:0", *place) as coordinator:
                worker = [BINARY, "worker", "--threads", 1, "--coordinator", coordinator.url]
                with Background(*worker), Background(*worker):
                    coordinator.logged("has joined", times=2)
                    return run(BINARY, "ingest", *hours.range, "--coordinator", coordinator.url, "--require-all")

        with Background(sys.executable, "-m", "bench.slow_server", hours.folder, 7e6) as server:
            rivals = {
                "embedded, two threads": lambda: ingest(hours, work / "lake", "--threads", 2),
                "two gRPC workers": cluster,
                "embedded, 7 MB/s a connection": lambda: ingest(
                    hours, work / "lake", "--threads", 2, source=server.url
                ),
            }
            runs = in_turn(arguments.rounds, rivals)
        best = runs["embedded, two threads"].seconds
        busy = {name: it.cpu / it.seconds if name.startswith("embedded") else "" for name, it in runs.items()}
        table(
            f"{len(hours.files)} hours | seconds | share of the embedded rate | cores busy",
            [(name, it.seconds, best / it.seconds, busy[name]) for name, it in runs.items()],
        )
