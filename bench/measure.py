"""Measure processes and function calls, and print the results."""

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

MAX_LOG_BYTES = 16 << 20


@dataclasses.dataclass
class Measurement:
    """The cost and the output of one run, or a summary of several runs."""

    #: Wall-clock time.
    seconds: float
    #: User and system time, summed over all threads.
    cpu_seconds: float
    #: Peak resident memory.
    peak_mb: float
    #: What the process printed to stdout, or what the function returned.
    output: str

    @property
    def busy_cores(self) -> float:
        """The average number of cores that were in use."""
        return self.cpu_seconds / self.seconds


def measure_process(*command: object) -> Measurement:
    """Run a process until it exits, and measure it. If it fails, the benchmark ends.

    Linux counts a parent's memory into the peak of its child. The calling process must therefore stay small, which is
    why the benchmarks import large libraries only in the functions that need them.
    """
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        started_at = time.perf_counter()
        process = subprocess.Popen([str(argument) for argument in command], stdout=stdout, stderr=stderr)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started_at
        stdout.seek(0)
        stderr.seek(0)
        if process.returncode != 0:
            raise SystemExit(f"{command} failed:\n{stderr.read()}")
        return Measurement(seconds, usage.ru_utime + usage.ru_stime, _kib_to_mb(usage.ru_maxrss), stdout.read())


def measure_self_timed_process(*command: object) -> Measurement:
    """Measure a process that times its own work and prints the seconds, which replace its wall-clock time."""
    measurement = measure_process(*command)
    return dataclasses.replace(measurement, seconds=float(measurement.output))


def measure_call(function: Callable[[], object]) -> Measurement:
    """Measure the wall-clock time of a call in this process. CPU time and memory are not measured, and are zero."""
    started_at = time.perf_counter()
    result = function()
    seconds = time.perf_counter() - started_at
    return Measurement(seconds, cpu_seconds=0, peak_mb=0, output=str(result))


def compare(candidates: Mapping[str, Callable[[], Measurement]], rounds: int) -> dict[str, Measurement]:
    """Run each candidate `rounds` times after one warm-up run, and summarize its runs.

    The candidates take turns, so that a period in which the machine is slow affects all of them.
    """
    for run in candidates.values():
        run()
    runs: dict[str, list[Measurement]] = {name: [] for name in candidates}
    for _ in range(rounds):
        for name, run in candidates.items():
            runs[name].append(run())
    return {name: _summarize(runs[name]) for name in candidates}


def _summarize(runs: Sequence[Measurement]) -> Measurement:
    return Measurement(
        seconds=statistics.median(run.seconds for run in runs),
        cpu_seconds=statistics.median(run.cpu_seconds for run in runs),
        peak_mb=max(run.peak_mb for run in runs),
        output=runs[-1].output,
    )


class BackgroundProcess:
    """A process that is killed at the end of its `with` block."""

    def __init__(self, *command: object) -> None:
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115 (closed in __exit__)
        self._process = subprocess.Popen([str(argument) for argument in command], stderr=self._log)

    def __enter__(self) -> BackgroundProcess:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._process.kill()
        self._process.wait()
        self._log.close()

    def wait_for_log(self, pattern: str, times: int = 1) -> str:
        """Wait until `pattern` has matched `times` times in stderr. Return the first match, or its group if any."""
        while True:
            log = os.pread(self._log.fileno(), MAX_LOG_BYTES, 0).decode()
            matches = re.findall(pattern, log)
            if len(matches) >= times:
                return str(matches[0])
            if self._process.poll() is not None:
                raise SystemExit(log)
            time.sleep(0.02)

    @property
    def url(self) -> str:
        """The URL on which the process listens. This waits until the process has logged it."""
        return self.wait_for_log(r"listening on (\S+)\s")

    @property
    def peak_mb(self) -> float:
        """The peak resident memory of the process so far."""
        status = Path(f"/proc/{self._process.pid}/status").read_text()
        return _kib_to_mb(int(status.split("VmHWM:")[1].split()[0]))


def _kib_to_mb(kib: int) -> float:
    return kib * 1024 / 1e6


@contextlib.contextmanager
def temporary_folder() -> Iterator[Path]:
    """Yield a new folder in `TMPDIR`, and delete it afterwards."""
    with tempfile.TemporaryDirectory(prefix="ghlake-bench-") as folder:
        yield Path(folder)


def total_size(files: Iterable[Path]) -> int:
    """Return the sum of the files' sizes in bytes."""
    return sum(file.stat().st_size for file in files)


def print_table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Print a Markdown table. Each row is printed as soon as `rows` yields it, and floats get two decimals."""
    print()
    _print_row(header)
    print("|" + "---|" * len(header))
    for row in rows:
        _print_row(row)


def _print_row(row: Iterable[object]) -> None:
    cells = [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row]
    print(f"| {' | '.join(cells)} |", flush=True)
