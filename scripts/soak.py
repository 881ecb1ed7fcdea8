"""Kills workers, coordinators and embedded runs at random while they load and overwrite the same hours.

    python scripts/soak.py BINARY SOURCE_FOLDER LAKE FROM TO [--kills 200] [--seed 1]

After every kill, the table must have none of the hours or each of them once. The lake stays, for any further check.
"""

from __future__ import annotations

import argparse
import collections
import json
import random
import socket
import subprocess
import time

LONGEST_RUN = 1800


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ["binary", "source", "lake", "first", "last"]:
        parser.add_argument(name)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--pause", type=float, default=1.0, help="the longest time between two kills, in seconds")
    soak(parser.parse_args())


def soak(given: argparse.Namespace) -> None:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    place, ingest = ["--lake", given.lake, "--source", given.source], ["ingest", given.first, given.last]
    worker = ["worker", "--coordinator", address, "--threads", "1"]
    roles = {
        "coordinator": ["coordinator", "--listen", address, "--max-jobs", "2", *place],
        "worker 1": worker,
        "worker 2": worker,
        "submission": [*ingest, "--overwrite", "--coordinator", address],
        "embedded run": [*ingest, "--overwrite", "--threads", "1", *place],
    }

    def start(role: str) -> subprocess.Popen[bytes]:
        return subprocess.Popen([given.binary, *roles[role]], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def call(*arguments: str) -> dict[str, int]:
        done = subprocess.run([given.binary, *arguments, "--json"], capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise SystemExit(f"{arguments} failed:\n{done.stdout}{done.stderr}")
        return dict(json.loads(done.stdout))

    rng, deadline = random.Random(given.seed), time.monotonic() + LONGEST_RUN
    kills, states = collections.Counter[str](), set[tuple[int, int]]()
    running = {role: start(role) for role in roles}
    try:
        while kills.total() < given.kills and time.monotonic() < deadline:
            time.sleep(rng.uniform(0, given.pause))
            victim = rng.choice(list(roles))
            running[victim].kill()
            kills[victim] += running[victim].wait() < 0
            running = {role: it if it.poll() is None else start(role) for role, it in running.items()}
            if has_lake(given):
                verdict = call("verify", "--lake", given.lake)
                states.add((verdict["hours"], verdict["rows"]))
    finally:
        for process in running.values():
            process.kill()
            process.wait()
    call(*ingest, *place)
    end = call("verify", "--deep", "--lake", given.lake)
    if kills.total() < given.kills or states - {(0, 0), (end["hours"], end["rows"])}:
        raise SystemExit(f"after {kills.total()} kills, readers had seen these hours and rows: {sorted(states)}")
    print(f"{kills.total()} kills {dict(kills)}: version {end['version']} has {end['hours']} hours, {end['rows']} rows")


def has_lake(given: argparse.Namespace) -> bool:
    command = [given.binary, "history", "--limit", "1", "--lake", given.lake]
    return "there is no lake" not in subprocess.run(command, capture_output=True, text=True, check=False).stderr


if __name__ == "__main__":
    main()
