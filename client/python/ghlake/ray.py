"""A job on Ray: each shard is a task, and the driver commits once.

python -m ghlake.ray 2016-01 --lake s3://bucket/gh
"""

from __future__ import annotations

import argparse
import json
import math
import sys
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import ray

from . import _command
from ._command import Location, When
from ._errors import Error
from ._ingest import Report, report_of

__all__ = ["ingest"]

_LOG_EVERY = 5.0


def ingest(
    start: When,
    end: When | None = None,
    *,
    lake: Location | None = None,
    source: Location | None = None,
    cpus: float | None = None,
    memory: int | None = None,
    max_in_flight: int | None = None,
    task_retries: int = 3,
    **options: object,
) -> Report:
    """Loads the hours from `start` to `end` on the Ray cluster, as one commit.

    Every node must see `lake` and `source`. A task declares `cpus` (1; for a remote source 0.25, as it mostly
    waits) and `memory` in bytes (256 MiB a thread). At most `max_in_flight` are submitted at once (twice what the
    cluster runs). `options` are the flags of `ghlake shard plan`. Raises `Error` unless the job succeeds;
    running it again reuses what was prepared.
    """
    if any(value is not None and value <= 0 for value in (cpus, memory, max_in_flight)):
        raise Error("cpus, memory and max_in_flight must be above zero")
    if not ray.is_initialized():
        ray.init()
    flags = _command.flags({"lake": lake, **options})
    planned = _command.run(["shard", "plan", *flags, *_command.hours(start, end)], source=source)
    if planned.returncode != 0:
        raise Error(_command.cause(planned.stderr))
    sys.stderr.write(planned.stderr)
    specs = planned.stdout.rstrip("\n").split("\n")
    first = json.loads(specs[0])

    cpus = cpus or (0.25 if "://" in first["source"] else 1)
    threads = math.ceil(cpus)
    memory = memory or threads * (256 << 20)
    task = ray.remote(_run_shard).options(
        name="ghlake shard", num_cpus=cpus, memory=memory, max_retries=task_retries, retry_exceptions=[Error]
    )
    limits = _command.flags({"threads": threads, "memory": memory, "downloads": 1})
    results = _gather(task, limits, specs, lambda: max_in_flight or _room(cpus))
    commit = ["shard", "commit", "--json", f"--job={first['job']}", f"--lake={first['lake']}"]
    return report_of(_command.run(commit, "".join(results)))


def _room(cpus: float) -> int:
    """More than can run, so that no core waits for the driver and an autoscaler sees demand."""
    return max(8, int(2 * ray.cluster_resources().get("CPU", 0) / cpus))


def _run_shard(spec: str, limits: list[str]) -> str:
    """An hour that fails is a result. Only a shard without a result is an error, which Ray retries."""
    done = _command.run(["shard", "run", *limits], spec)
    if not done.stdout.endswith("\n"):
        raise Error(f"ghlake ended with status {done.returncode}: {_command.cause(done.stderr)}")
    return done.stdout


def _gather(task: Any, limits: list[str], specs: list[str], room: Callable[[], int]) -> list[str]:
    waiting, running, results = deque(specs), list[Any](), list[str]()
    began = logged = time.monotonic()
    most, source_bytes = room(), 0
    try:
        while waiting or running:
            while waiting and len(running) < most:
                running.append(task.remote(waiting.popleft(), limits))
            ready, running = ray.wait(running, timeout=_LOG_EVERY)
            for result in ray.get(ready):
                for hour in json.loads(result).get("hours", []):
                    if hour["outcome"] == "OUTCOME_BLOCKED":
                        raise Error(f"a Ray node cannot work on the job: {hour['error']}")
                    source_bytes += 0 if hour.get("reused") else int(hour.get("origin", {}).get("bytes", 0))
                results.append(result)
            if (now := time.monotonic()) - logged >= _LOG_EVERY or len(results) == len(specs):
                rate = source_bytes / (now - began) / 1e6
                print(f"ghlake: {len(results):,}/{len(specs):,} shards, {rate:.1f} MB/s", file=sys.stderr, flush=True)
                logged, most = now, room()
    except ray.exceptions.RayError as error:
        cause = getattr(error, "cause", None) or error
        raise Error(f"a shard failed on Ray, and nothing was committed: {cause}") from error
    finally:
        for unfinished in running:
            ray.cancel(unfinished)
    return results


def _main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m ghlake.ray",
        description="Load a range of hours on Ray, as one commit, and print the report as JSON.",
        epilog="Example: python -m ghlake.ray 2016-01 --lake s3://bucket/gh",
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("start", metavar="FROM")
    parser.add_argument("end", metavar="TO", nargs="?")
    parser.add_argument("--address", help="of the Ray cluster [default: RAY_ADDRESS, or one on this machine]")
    parser.add_argument("--cpus", type=float, help="for each task")
    parser.add_argument("--memory", type=int, help="for each task, in bytes")
    parser.add_argument("--max-in-flight", type=int, help="tasks that are submitted at once")
    parser.add_argument("--task-retries", type=int, help="for a task that dies [default: 3]")
    as_ingest = parser.add_argument_group("as for `ghlake ingest`")
    for flag in ["overwrite", "refresh", "require-all", "skip-failed", "keep-raw", "raw-only"]:
        as_ingest.add_argument(f"--{flag}", action="store_true")
    values = "lake source shard-hours compression-level max-record max-depth max-hour retries"
    for flag in [*values.split(), "connect-timeout", "stall-timeout"]:
        as_ingest.add_argument(f"--{flag}")
    arguments = vars(parser.parse_args())
    ray.init(address=arguments.pop("address", None))
    try:
        print(json.dumps(ingest(**arguments)))
    except Error as error:
        print(json.dumps(error.report or {"state": "failed", "error": str(error)}))
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_main())
