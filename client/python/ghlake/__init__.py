"""Loads GH Archive into one open Delta table, and reads it.

import ghlake

ghlake.ingest("2016-01-01", lake="lake")
ghlake.Lake("lake").sql("SELECT type, count(*) FROM events GROUP BY type").to_pandas()
"""

from ._errors import Error
from ._ingest import Report, ingest
from ._lake import Lake, Reader, connect
from ._rows import Rows, Scan

__all__ = ["Error", "Lake", "Reader", "Report", "Rows", "Scan", "connect", "ingest"]
