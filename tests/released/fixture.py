"""Unpacks the lake that the release wrote."""

import json
import tarfile
import time
from datetime import timedelta
from pathlib import Path

from support.lake import Lake

from .facts import FOLDER

UNFINISHED_JOB = "20261221-031527-9c0b713f5acd"
UNFINISHED_HOUR = "2016-01-02-0"
COORDINATOR_NAME = "format-1"


class ReleasedLake(Lake):
    """A copy of the released lake in `folder`. `archive` is the folder of the files that it was loaded from.

    An unfinished job expires seven days after its submission. So that no test depends on today's date, that job's time
    of submission is set to `job_age` ago. Nothing else is changed, and the files keep their modification times.
    """

    def __init__(self, folder: Path, job_age: timedelta = timedelta(seconds=1)) -> None:
        with tarfile.open(FOLDER / "format-1.tar.gz") as tar:
            tar.extractall(folder, filter="data")
        super().__init__(folder / "lake")
        self.archive = folder / "archive"
        self.set_job_age(job_age)

    def set_job_age(self, age: timedelta) -> None:
        job_file = self.path / "_ghlake" / "jobs" / f"{UNFINISHED_JOB}.json"
        job = json.loads(job_file.read_text())
        job["record"]["submittedAt"] = str(int((time.time() - age.total_seconds()) * 1000))
        job_file.write_text(json.dumps(job))
