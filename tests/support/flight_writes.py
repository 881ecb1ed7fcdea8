"""A plain Flight client for the calls on users' tables."""

import base64
import json

import adbc_driver_flightsql.dbapi as adbc
import pyarrow as pa
from pyarrow import flight

ROWS = pa.table({"id": [1, 2], "n": [10, 20]})
TOKENS = {"GHLAKE_TOKEN": "full", "GHLAKE_READ_TOKEN": "read"}
REFUSAL = (flight.FlightError, pa.ArrowException)


class Client:
    """Uses nothing of ghlake's Python package."""

    def __init__(self, server, token=None):
        self.server, self.token = server, token
        self.flight = flight.connect(f"grpc://{server.address}")
        headers = [(b"authorization", f"Bearer {token}".encode())] if token else []
        self.options = flight.FlightCallOptions(headers=headers)

    def act(self, name, **body):
        [result] = self.flight.do_action(flight.Action(name, json.dumps(body).encode()), self.options)
        return json.loads(result.body.to_pybytes())

    def put(self, rows, *path, **command):
        descriptor = flight.FlightDescriptor.for_path(*path) if path else describe(**command)
        writer, results = self.flight.do_put(descriptor, rows.schema, self.options)
        with writer:
            writer.write_table(rows)
            writer.done_writing()
            result = results.read()
        return json.loads(result.to_pybytes())

    def look_up(self, table, keys):
        writer, reader = self.flight.do_exchange(describe(table=table), self.options)
        with writer:
            writer.begin(keys.schema)
            writer.write_table(keys)
            writer.done_writing()
            return reader.read_all()

    def rows(self, table):
        endpoints = self.flight.get_flight_info(describe(table=table), self.options).endpoints
        return tuples(pa.concat_tables(self.flight.do_get(it.ticket, self.options).read_all() for it in endpoints))

    def adbc(self):
        login = {"username": "anybody", "password": self.token} if self.token else {}
        return adbc.connect(f"grpc://{self.server.address}", db_kwargs=login, autocommit=True)

    def ingest(self, table, rows, mode, **settings):
        with self.adbc() as database, database.cursor() as cursor:
            return cursor.adbc_ingest(table, rows, mode, **settings)

    def writing_calls(self, table, operation):
        return [
            lambda: self.act("create_table", table=table, exist_ok=True),
            lambda: self.act("commit", table=table, operations=[operation]),
            lambda: self.act("delete", table=table, where="true"),
            lambda: self.act("delete", table=table, where="true", prepare=True),
            lambda: self.act("alter_table", table=table, comment="changed"),
            lambda: self.act("compact", table=table),
            lambda: self.act("drop_table", table=table),
            lambda: self.put(ROWS, table),
            lambda: self.put(ROWS, table=table, prepare=True),
            lambda: self.put(ROWS, table=table, overwrite=True, replace_columns=True),
            lambda: self.ingest(table, ROWS, "append"),
            lambda: self.ingest(table, ROWS, "replace"),
        ]


def describe(**command):
    return flight.FlightDescriptor.for_command(json.dumps(command))


def tuples(table):
    return sorted((tuple(row.values()) for row in table.to_pylist()), key=repr)


def encode(columns):
    return base64.b64encode(pa.schema(columns).serialize()).decode()


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())
