"""The few Flight SQL messages that a statement needs. Each holds only strings and bytes, so this spares a
dependency on protobuf."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
from pyarrow import flight


def describe(client: Any, options: Any, sql: str, parameters: Sequence[object]) -> Any:
    """The statement's `FlightInfo`."""
    if not parameters:
        return client.get_flight_info(_descriptor("CommandStatementQuery", sql.encode()), options)
    create = flight.Action("CreatePreparedStatement", _any("ActionCreatePreparedStatementRequest", sql.encode()))
    [created] = client.do_action(create, options)
    handle = _fields(_fields(created.body.to_pybytes())[2])[1]

    row = pa.record_batch({f"${number}": [value] for number, value in enumerate(parameters, 1)})
    writer, answers = client.do_put(_descriptor("CommandPreparedStatementQuery", handle), row.schema, options)
    with writer:
        writer.write_batch(row)
        writer.done_writing()
        answer = answers.read()
    bound = _fields(answer.to_pybytes())[1]
    return client.get_flight_info(_descriptor("CommandPreparedStatementQuery", bound), options)


def _descriptor(kind: str, first_field: bytes) -> Any:
    return flight.FlightDescriptor.for_command(_any(kind, first_field))


def _any(kind: str, first_field: bytes) -> bytes:
    name = f"type.googleapis.com/arrow.flight.protocol.sql.{kind}"
    return _field(1, name.encode()) + _field(2, _field(1, first_field))


def _field(number: int, value: bytes) -> bytes:
    head, length = bytearray([number << 3 | 2]), len(value)
    while length >= 0x80:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*head, length]) + value


def _fields(message: bytes) -> dict[int, bytes]:
    fields, at = {}, 0
    while at < len(message):
        number, length, shift = message[at] >> 3, 0, 0
        while True:
            at += 1
            length, shift = length | (message[at] & 0x7F) << shift, shift + 7
            if message[at] < 0x80:
                break
        fields[number], at = message[at + 1 : at + 1 + length], at + 1 + length
    return fields
