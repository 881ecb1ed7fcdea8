"""A lake as other engines see it, and the one check that every fault test ends in."""

import json
import os
from pathlib import Path

from deltalake import DeltaTable

from .processes import ghlake, report


class Lake:
    def __init__(self, location):
        self.location = str(location)
        self.path = Path(location)

    def __str__(self):
        return self.location

    def ingest(self, *arguments, source, **settings):
        return report("ingest", *arguments, "--source", source, "--lake", self, **settings)

    def run(self, *arguments, **settings):
        return report(*arguments, "--lake", self, **settings)

    def sql(self, statement):
        return [
            json.loads(it)
            for it in ghlake("query", statement, "--lake", self, "--format", "jsonl").stdout.split("\n")
            if it
        ]

    def delta(self, table="events", version=None):
        options = {"allow_http": "true", "endpoint_url": os.environ["AWS_ENDPOINT_URL"]}
        on_s3 = self.location.startswith("s3:")
        return DeltaTable(f"{self}/{table}", version=version, storage_options=options if on_s3 else None)

    def rows(self, table="events", version=None):
        rows = self.delta(table, version).to_pyarrow_dataset().to_table().to_pylist()
        return (
            sorted(rows, key=lambda row: (row["archive_date"], row["archive_hour"], row["seq"]))
            if table == "events"
            else rows
        )

    def data_files(self):
        return sorted(self.path.glob("events/archive_date=*/*/*"))

    def holds_exactly_once(self, expected):
        """Every event of `expected`, by hour, is in the table once, and nothing else is."""
        found = [
            (f"{row['archive_date']}-{row['archive_hour']}", row["id"], json.loads(row["payload"]))
            for row in self.rows()
        ]
        in_order = sorted(expected, key=lambda hour: (hour[:10], int(hour[11:])))
        assert found == [(hour, event.get("id"), event["payload"]) for hour in in_order for event in expected[hour]]
        verdict = self.run("verify", "--deep")
        assert (verdict["hours"], verdict["rows"]) == (len(expected), len(found))
