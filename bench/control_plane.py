"""The benchmark of planning, journalling and committing a job as large as the whole archive."""

from __future__ import annotations

import json

from .inputs import Settings
from .measure import BackgroundProcess, Measurement, measure_process, print_table, temporary_folder
from .programs import GHLAKE, INSTANT_WORKERS, start_coordinator, wait_for_workers

WORKER_COUNT = 500


def control_plane(settings: Settings) -> None:
    """plan, journal and commit every hour of the archive, with 500 mock workers that answer immediately"""
    if not INSTANT_WORKERS.is_file():
        raise SystemExit(f"{INSTANT_WORKERS} is missing; run scripts/bench once without GHLAKE_BINARY to build it")

    with temporary_folder() as folder:
        lake = folder / "lake"
        # The mock workers read no files. Only the archive's first hour, which is added at the end, needs one.
        (folder / "2011-02-12-0.json.gz").symlink_to(settings.files[0].resolve())
        with (
            start_coordinator(lake, source=folder) as coordinator,
            BackgroundProcess(INSTANT_WORKERS, coordinator.url, WORKER_COUNT),
        ):
            wait_for_workers(coordinator, WORKER_COUNT)
            backfill = measure_process(
                GHLAKE, "ingest", "2011-02-12-1", "9999", "--coordinator", coordinator.url, "--json"
            )
            coordinator_peak_mb = coordinator.peak_mb
        one_hour = measure_process(GHLAKE, "ingest", "2011-02-12-0", "--lake", lake, "--source", folder, "--json")

    print_table(
        ["job", "hours loaded", "seconds", "peak MB"],
        [
            _table_row(f"a coordinator with {WORKER_COUNT} workers", backfill, coordinator_peak_mb),
            _table_row("one more hour, embedded", one_hour, one_hour.peak_mb),
        ],
    )


def _table_row(name: str, job: Measurement, peak_mb: float) -> list[object]:
    loaded_hours = json.loads(job.output)["hours"]["loaded"]
    return [name, f"{len(loaded_hours):,}", job.seconds, round(peak_mb)]
