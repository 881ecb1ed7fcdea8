"""ghlake's shards as Ray tasks, beside Ray Data converting the same hours by itself."""

from __future__ import annotations

import json
import shutil
from argparse import Namespace
from typing import Any

from . import hours as inputs
from .measure import Run, in_turn, scratch, table, timed


def _convert(batch: dict[str, Any]) -> Any:
    """Ray's JSON reader cannot unify the payloads' types, so each file is parsed here, its payloads kept as text."""
    import pyarrow as pa

    user = pa.struct([("id", pa.int64())] + [(it, pa.string()) for it in ("login", "gravatar_id", "url", "avatar_url")])
    repo = pa.struct([("id", pa.int64()), ("name", pa.string()), ("url", pa.string())])
    texts = dict.fromkeys(("id", "type", "payload", "created_at"), pa.string())
    events = [json.loads(line) for file in batch["bytes"] for line in file.splitlines()]
    for event in events:
        event["payload"] = json.dumps(event["payload"], separators=(",", ":"))
    return pa.Table.from_pylist(
        events, pa.schema(texts | {"actor": user, "org": user, "repo": repo, "public": pa.bool_()})
    )


def on_ray(arguments: Namespace) -> None:
    """ghlake on Ray, beside Ray Data by itself"""
    import ray.data

    import ghlake.ray

    with scratch() as work:
        hours = inputs.linked(arguments.files, len(arguments.files), work / "hours")
        out = work / "out"

        def ours() -> Run:
            shutil.rmtree(out, ignore_errors=True)
            return timed(lambda: ghlake.ray.ingest(*hours.range, lake=out, source=hours.folder))

        def theirs() -> Run:
            shutil.rmtree(out, ignore_errors=True)
            paths = [str(file) for file in hours.files]
            files = ray.data.read_binary_files(paths)
            rows = files.map_batches(_convert, batch_size=1)
            return timed(lambda: rows.write_parquet(str(out), compression="zstd", compression_level=1))

        ray.init(address="local", include_dashboard=False, logging_level="ERROR", log_to_driver=False)
        runs = in_turn(arguments.rounds, {"ghlake on Ray": ours, "Ray Data": theirs})
        ray.shutdown()
        own = runs["ghlake on Ray"].seconds
        table("program | seconds | times ghlake's", [(name, it.seconds, it.seconds / own) for name, it in runs.items()])
