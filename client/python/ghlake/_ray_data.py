"""Rows as a Ray Dataset."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import ray.data
from ray.data.block import BlockMetadata

from ._rows import Rows


def dataset(parts: list[Rows], schema: pa.Schema) -> ray.data.Dataset:
    return ray.data.read_datasource(Ghlake(parts, schema), override_num_blocks=len(parts))


class Ghlake(ray.data.Datasource):
    def __init__(self, parts: list[Rows], schema: pa.Schema) -> None:
        super().__init__()
        self._parts, self._arrow_schema = parts, schema

    def estimate_inmemory_data_size(self) -> None:
        return None

    def get_read_tasks(self, parallelism: int, *_: Any, **__: Any) -> list[ray.data.ReadTask]:
        unknown = BlockMetadata(num_rows=None, size_bytes=None, input_files=None, exec_stats=None)
        reads = [functools.partial(_blocks, part) for part in self._parts]
        return [ray.data.ReadTask(read, unknown, schema=self._arrow_schema) for read in reads]


def _blocks(part: Rows) -> Iterator[pa.Table]:
    yield part.schema.empty_table()
    yield from (pa.Table.from_batches([batch]) for batch in part.to_batches())
