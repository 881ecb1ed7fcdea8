"""Timing whole processes, and printing what was measured."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

RELEASE = Path(os.environ.get("CARGO_TARGET_DIR", "target"), "release")
BINARY = os.environ.get("GHLAKE_BINARY") or str(RELEASE / "ghlake")


@dataclasses.dataclass
class Run:
    seconds: float
    cpu: float
    peak_mb: float
    output: str


def run(*command: object) -> Run:
    """Runs a process to its end. A child's peak memory counts its parent's, so this process must stay small."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        process = subprocess.Popen([str(word) for word in command], stdout=out, stderr=log)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        out.seek(0)
        log.seek(0)
        if process.returncode != 0:
            raise SystemExit(f"{command} failed:\n{log.read()}")
        return Run(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6, out.read())


def median(runs: Sequence[Run]) -> Run:
    """The median times, and the highest peak."""
    seconds, cpu = statistics.median(it.seconds for it in runs), statistics.median(it.cpu for it in runs)
    return Run(seconds, cpu, max(it.peak_mb for it in runs), runs[-1].output)


def in_turn(rounds: int, rivals: Mapping[str, Callable[[], Run]]) -> dict[str, Run]:
    """Each rival once a round, so that a slow minute of the machine falls on all of them. A first round warms up."""
    measured = [{name: rival() for name, rival in rivals.items()} for _ in range(rounds + 1)][1:]
    return {name: median([each[name] for each in measured]) for name in rivals}


def timed(work: Callable[[], object]) -> Run:
    began = time.perf_counter()
    output = work()
    return Run(time.perf_counter() - began, 0, 0, str(output))


class Background:
    """A process that runs until its `with` block ends."""

    def __init__(self, *command: object) -> None:
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115
        self.process = subprocess.Popen([str(word) for word in command], stderr=self._log)

    def __enter__(self) -> Background:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()
        self._log.close()

    def logged(self, pattern: str, times: int = 1) -> str:
        while len(found := re.findall(pattern, log := os.pread(self._log.fileno(), 1 << 24, 0).decode())) < times:
            if self.process.poll() is not None:
                raise SystemExit(log)
            time.sleep(0.02)
        return str(found[0])

    @property
    def url(self) -> str:
        return self.logged(r"listening on (\S+)\s")

    @property
    def peak_mb(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="ghlake-bench-") as folder:
        yield Path(folder)


def size(files: Iterable[Path]) -> int:
    return sum(file.stat().st_size for file in files)


def table(header: str, rows: Iterable[Iterable[object]]) -> None:
    """Prints Markdown. `header` has `|` between its names."""
    print(f"\n| {header} |\n|{'---|' * (header.count('|') + 1)}")
    for row in rows:
        print(f"| {' | '.join(f'{cell:.2f}' if isinstance(cell, float) else str(cell) for cell in row)} |", flush=True)
