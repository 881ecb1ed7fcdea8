"""The benchmark of ghlake's shards as Ray tasks, against Ray Data converting the same hours without ghlake."""

from __future__ import annotations

import json
import shutil
from pathlib import Path
from typing import Any

from . import schema
from .inputs import Hours, Settings, link_hours
from .measure import Measurement, compare, measure_call, print_table, temporary_folder

RAY_DATA_SCHEMA = schema.events_without(fields=("display_login",))


def on_ray(settings: Settings) -> None:
    """load the hours with ghlake on Ray, and with Ray Data alone"""
    import ray

    with temporary_folder() as folder:
        hours = link_hours(settings.files, folder / "hours")
        output_folder = folder / "out"
        candidates = {
            "ghlake on Ray": lambda: _load_with_ghlake(hours, output_folder),
            "Ray Data": lambda: _load_with_ray_data(hours, output_folder),
        }
        ray.init(address="local", include_dashboard=False, logging_level="ERROR", log_to_driver=False)
        results = compare(candidates, settings.rounds)
        ray.shutdown()

    ghlake_seconds = results["ghlake on Ray"].seconds
    rows = [[name, result.seconds, result.seconds / ghlake_seconds] for name, result in results.items()]
    print_table(["program", "seconds", "time / ghlake's"], rows)


def _load_with_ghlake(hours: Hours, lake: Path) -> Measurement:
    import ghlake.ray

    shutil.rmtree(lake, ignore_errors=True)
    return measure_call(lambda: ghlake.ray.ingest(*hours.first_and_last, lake=lake, source=hours.folder))


def _load_with_ray_data(hours: Hours, output_folder: Path) -> Measurement:
    import ray.data

    shutil.rmtree(output_folder, ignore_errors=True)
    files = ray.data.read_binary_files([str(file) for file in hours.files])
    events = files.map_batches(_parse_files, batch_size=1)
    # A dataset is lazy, so the files are read and parsed during this call.
    return measure_call(lambda: events.write_parquet(str(output_folder), compression="zstd", compression_level=1))


def _parse_files(batch: dict[str, Any]) -> Any:
    """Parse a batch of decompressed files into an Arrow table, keeping the payloads as JSON text.

    Ray's own JSON reader cannot be used, because it fails to find one type for all the different payloads.
    """
    import pyarrow as pa

    events = [json.loads(line) for content in batch["bytes"] for line in content.splitlines()]
    for event in events:
        event["payload"] = json.dumps(event["payload"], separators=(",", ":"))
    return pa.Table.from_pylist(events, schema.to_arrow(RAY_DATA_SCHEMA))
