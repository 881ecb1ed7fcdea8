"""Picks a benchmark and its input."""

import argparse
import os
from pathlib import Path

from . import control, loading, on_ray, reading
from .measure import BINARY

ROOT = Path(__file__).resolve().parents[1]
ALL = [loading.peers, loading.large_hour, loading.growth, loading.workers, control.control_plane]
ALL += [reading.queries, reading.scan, on_ray.on_ray]


def main() -> None:
    named = {benchmark.__name__.replace("_", "-"): benchmark for benchmark in ALL}
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        epilog="\n".join(f"{name:15}{benchmark.__doc__}" for name, benchmark in named.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("benchmark", choices=named)
    parser.add_argument("hours", type=Path, nargs="+", help="a folder of hours of 2015 or later, or their files")
    parser.add_argument("--rounds", type=int, default=5, help="how many runs a median is of [default: 5]")
    parser.add_argument(
        "--peers",
        type=Path,
        default=ROOT.parent / "shared" / "tools" / "peers.py",
        help="a script that takes PEER OUT_FOLDER FILE..., converts the files and prints its seconds",
    )
    arguments = parser.parse_args()
    arguments.files = sorted(
        it for path in arguments.hours for it in (path.glob("*.json.gz") if path.is_dir() else [path])
    )
    if not arguments.files or not all(file.is_file() for file in arguments.files) or arguments.rounds < 1:
        parser.error("name files NAME.json.gz or a folder of them, and at least one round")
    os.environ["GHLAKE_BINARY"] = BINARY
    named[arguments.benchmark](arguments)


main()
