"""Folders of made-up hours."""

import gzip
import subprocess
import sys
from pathlib import Path

from make_archive import events, line

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples" / "archive"
SHARED = ROOT.parent / "shared"
DAY = "2016-01-01"


def hours(count, first=0):
    return [f"{DAY}-{number}" for number in range(first, first + count)]


def text(records):
    return b"".join(line(record) + b"\n" for record in records)


def reference_check(source, lake, *names):
    """What the independent reader of real hours says of a lake."""
    command = [sys.executable, "-B", SHARED / "tools" / "reference.py", source, lake.location, *names]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


class Archive:
    def __init__(self, folder):
        self.folder = folder
        self.folder.mkdir()
        self.events = {}

    def __str__(self):
        return str(self.folder)

    def add(self, *names, count=20, seed=0):
        """Writes sound hours, and remembers their events."""
        for name in names:
            self.put(name, events(name, count, seed))
        return self

    def put(self, name, records):
        self.events[name] = records
        return self.write(name, gzip.compress(text(records), 1))

    def write(self, name, content, ending=".json.gz"):
        path = self.folder / f"{name}{ending}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        return self

    def read(self, name):
        return (self.folder / f"{name}.json.gz").read_bytes()

    def only(self, *names):
        return {name: self.events[name] for name in names}
