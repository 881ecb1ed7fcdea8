"""The compiled programs that the benchmarks run, and the ways to run ghlake that several benchmarks share."""

from __future__ import annotations

import os
import shutil
from pathlib import Path

from .inputs import Hours
from .measure import BackgroundProcess, Measurement, measure_process

RELEASE_FOLDER = Path(os.environ.get("CARGO_TARGET_DIR", "target"), "release")
GHLAKE = os.environ.get("GHLAKE_BINARY") or str(RELEASE_FOLDER / "ghlake")

# These two are built from floor.rs and instant_workers.rs. With GHLAKE_BINARY nothing is built, so they may be missing.
FLOOR = RELEASE_FOLDER / "examples" / "floor"
INSTANT_WORKERS = RELEASE_FOLDER / "examples" / "instant_workers"


def ingest(hours: Hours, lake: Path, *flags: object, source_url: str | None = None) -> Measurement:
    """Measure an embedded `ghlake ingest` of `hours` into a new lake. Whatever is at `lake` is deleted first.

    The hours are read from their folder, unless `source_url` names a server that has them.
    """
    shutil.rmtree(lake, ignore_errors=True)
    source = source_url or hours.folder
    return measure_process(
        GHLAKE, "ingest", *hours.first_and_last, "--source", source, "--lake", lake, "--require-all", "--json", *flags
    )


def start_coordinator(lake: Path, source: Path) -> BackgroundProcess:
    """Start `ghlake coordinator` on a free loopback port."""
    return BackgroundProcess(GHLAKE, "coordinator", "--listen", "127.0.0.1:0", "--lake", lake, "--source", source)


def wait_for_workers(coordinator: BackgroundProcess, count: int) -> None:
    """Wait until `count` workers have connected to a coordinator."""
    coordinator.wait_for_log("has joined", times=count)


def start_server(lake: Path) -> BackgroundProcess:
    """Start `ghlake serve` on a free loopback port."""
    return BackgroundProcess(GHLAKE, "serve", "--lake", lake, "--listen", "127.0.0.1:0")
