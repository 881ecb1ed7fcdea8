"""A soak test: kill workers, coordinators and embedded runs at random while they load and overwrite the same hours.

After every kill, the table must contain either none of the hours, or each of them exactly once. The lake is not
deleted at the end, so that it can be checked further.
"""

from __future__ import annotations

import argparse
import collections
import json
import random
import socket
import subprocess
import time
from typing import NamedTuple

TIME_LIMIT_SECONDS = 1800

# The exit status of ghlake for a wrong call, which includes naming a lake that does not exist.
EXIT_USAGE = 2


class TableSize(NamedTuple):
    """What `ghlake verify` found in the table."""

    hours: int
    rows: int


def parse_arguments() -> argparse.Namespace:
    """Parse the command line."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", metavar="BINARY", help="the ghlake binary to test")
    parser.add_argument("source", metavar="SOURCE_FOLDER", help="a folder of archive files")
    parser.add_argument("lake", metavar="LAKE", help="the lake to load them into")
    parser.add_argument("first", metavar="FROM", help="the first hour to load")
    parser.add_argument("last", metavar="TO", help="the last hour to load")
    parser.add_argument("--kills", type=int, default=200, help="how many processes to kill [default: 200]")
    parser.add_argument("--seed", type=int, default=1, help="the seed of the random choices [default: 1]")
    parser.add_argument("--pause", type=float, default=1.0, help="the longest wait before a kill [default: 1 second]")
    return parser.parse_args()


def commands_by_role(arguments: argparse.Namespace) -> dict[str, list[str]]:
    """Return the command line of each process that is kept running."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    lake_and_source = ["--lake", arguments.lake, "--source", arguments.source]
    overwrite = [arguments.binary, "ingest", arguments.first, arguments.last, "--overwrite"]
    worker = [arguments.binary, "worker", "--coordinator", address, "--threads", "1"]
    return {
        "coordinator": [arguments.binary, "coordinator", "--listen", address, "--max-jobs", "2", *lake_and_source],
        "worker 1": worker,
        "worker 2": worker,
        "submission": [*overwrite, "--coordinator", address],
        "embedded run": [*overwrite, "--threads", "1", *lake_and_source],
    }


def start(command: list[str]) -> subprocess.Popen[bytes]:
    """Start a process in the background, and discard its output."""
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def run_for_json(*command: str) -> dict[str, int]:
    """Run a ghlake command with `--json` and return what it printed. If it fails, the test fails."""
    process = subprocess.run([*command, "--json"], capture_output=True, text=True, check=False)
    if process.returncode != 0:
        raise SystemExit(f"{command} failed:\n{process.stdout}{process.stderr}")
    return dict(json.loads(process.stdout))


def lake_exists(arguments: argparse.Namespace) -> bool:
    """Return whether one of the processes has got far enough to create the lake."""
    command = [arguments.binary, "history", "--limit", "1", "--lake", arguments.lake]
    return subprocess.run(command, capture_output=True, check=False).returncode != EXIT_USAGE


def kill_at_random(arguments: argparse.Namespace) -> tuple[collections.Counter[str], set[TableSize]]:
    """Kill and restart processes, and verify the table after each kill.

    Return the number of kills for each role, and every size that the table was seen to have.
    """
    commands = commands_by_role(arguments)
    rng = random.Random(arguments.seed)
    deadline = time.monotonic() + TIME_LIMIT_SECONDS
    kills: collections.Counter[str] = collections.Counter()
    sizes_seen: set[TableSize] = set()
    lake_was_created = False
    processes = {role: start(command) for role, command in commands.items()}
    try:
        while kills.total() < arguments.kills and time.monotonic() < deadline:
            time.sleep(rng.uniform(0, arguments.pause))
            victim = rng.choice(list(commands))
            processes[victim].kill()
            # A process that had already exited by itself does not count as killed.
            if processes[victim].wait() < 0:
                kills[victim] += 1
            for role, command in commands.items():
                if processes[role].poll() is not None:
                    processes[role] = start(command)

            # Once the lake has been seen, it must pass every later check.
            lake_was_created = lake_was_created or lake_exists(arguments)
            if lake_was_created:
                verified = run_for_json(arguments.binary, "verify", "--lake", arguments.lake)
                sizes_seen.add(TableSize(verified["hours"], verified["rows"]))
    finally:
        for process in processes.values():
            process.kill()
            process.wait()
    return kills, sizes_seen


def main() -> None:
    """Run the soak test, and exit with an error if it fails."""
    arguments = parse_arguments()
    kills, sizes_seen = kill_at_random(arguments)

    # A last, undisturbed job makes sure that the table is complete. Its size is the only valid one besides zero.
    lake_flag = ["--lake", arguments.lake]
    run_for_json(arguments.binary, "ingest", arguments.first, arguments.last, *lake_flag, "--source", arguments.source)
    final = run_for_json(arguments.binary, "verify", "--deep", *lake_flag)
    complete = TableSize(final["hours"], final["rows"])

    if not sizes_seen <= {TableSize(0, 0), complete}:
        raise SystemExit(f"the complete table is {complete}, but readers saw {sorted(sizes_seen)}")
    if kills.total() < arguments.kills:
        raise SystemExit(f"the time limit was reached after only {kills.total()} of {arguments.kills} kills")
    print(
        f"{kills.total()} kills {dict(kills)}: "
        f"version {final['version']} has {complete.hours} hours, {complete.rows} rows"
    )


if __name__ == "__main__":
    main()
