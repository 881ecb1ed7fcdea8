"""The control plane at the size of the whole archive."""

from __future__ import annotations

import json
from argparse import Namespace

from .measure import BINARY, RELEASE, Background, run, scratch, table

CONNECTIONS = 500


def control_plane(arguments: Namespace) -> None:
    """every hour of the archive, planned, journalled and committed with 500 workers that answer at once"""
    with scratch() as work:
        (work / "2011-02-12-0.json.gz").symlink_to(arguments.files[0].resolve())
        place = ["--lake", work / "lake", "--source", work]
        with (
            Background(BINARY, "coordinator", "--listen", "127.0.0.1:0", *place) as coordinator,
            Background(RELEASE / "examples" / "instant_workers", coordinator.url, CONNECTIONS),
        ):
            coordinator.logged("has joined", times=CONNECTIONS)
            whole = run(BINARY, "ingest", "2011-02-12-1", "9999", "--coordinator", coordinator.url, "--json")
            peak = coordinator.peak_mb
        one = run(BINARY, "ingest", "2011-02-12-0", *place, "--json")
        loaded = [len(json.loads(it.output)["hours"]["loaded"]) for it in (whole, one)]
        table(
            "job | hours loaded | seconds | peak MB",
            [
                (f"a coordinator with {CONNECTIONS} workers", f"{loaded[0]:,}", whole.seconds, round(peak)),
                ("one more hour, embedded", loaded[1], one.seconds, round(one.peak_mb)),
            ],
        )
