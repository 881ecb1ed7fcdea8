from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._ingest import Report


class Error(Exception):
    """A call failed. If it ran a job, `report` says how far that came."""

    def __init__(self, message: str, report: Report | None = None) -> None:
        super().__init__(message)
        self.report = report
