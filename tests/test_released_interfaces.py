"""Nothing that was released has gone away: see released/README.md."""

import importlib
import json
import re
import shlex

import grpc
import pyarrow as pa
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from pyarrow import flight
from released.facts import FOLDER, assert_still_offered, released
from released.fixture import UNFINISHED_HOUR, ReleasedLake
from released.json_outputs import JOB_REPORT, describe_json_outputs, describe_value
from released.protobuf import describe_protobuf
from released.python_api import describe_module, describe_ray_command
from support.archive import ROOT
from support.lake import Lake
from support.processes import coordinator, get, ghlake, report, serve, until, worker

FLIGHT = json.loads((FOLDER / "flight.json").read_text())


@pytest.fixture
def lake(tmp_path):
    return ReleasedLake(tmp_path)


def variables_by_flag(help_text):
    """Reads the `[env: NAME]` notes that clap generates, and none of the help's prose."""
    variables = {}
    for entry in re.split(r"(?m)^(?= {2}-\w, --| {6}--)", help_text)[1:]:
        flag = re.search(r"--[\w-]+", entry)[0]
        variables[flag] = re.findall(r"\[env:\s+(\w+)", entry)
    return variables


@pytest.mark.parametrize("command", released("commands.txt"))
def test_a_command_keeps_its_arguments_and_variables(command):
    # Arguments are parsed in order, so a final --help succeeds only if all before it are accepted. Nothing is run.
    words = command.split()[1:]
    variables = variables_by_flag(ghlake(*words, "--help").stdout)
    for fact in released("commands.txt")[command]:
        arguments, _, variable = fact.partition(" or ")
        ghlake(*words, *shlex.split(arguments), "--help")
        if variable:
            assert variable in variables[arguments.partition("=")[0]]


def test_the_variables_that_clap_does_not_read_still_work(lake, monkeypatch):
    monkeypatch.chdir(lake.archive)
    local = {"GHLAKE_LAKE": str(lake), "GHLAKE_SOURCE": str(lake.archive)}
    job = report("ingest", UNFINISHED_HOUR, env=local)
    assert (job["source"], job["version"]) == (str(lake.archive), 13)

    server = coordinator(lake, lake.archive, env={"GHLAKE_TOKEN": "full", "GHLAKE_READ_TOKEN": "read"})
    remote = {"GHLAKE_COORDINATOR": server.url}
    assert report("jobs", "list", env=remote | {"GHLAKE_TOKEN": "full"})
    ghlake("query", "SELECT 1", env=remote | {"GHLAKE_READ_TOKEN": "read"})
    ghlake("query", "SELECT 1", env=remote, status=1)

    # This logs that the range is clamped to the first hour of the archive.
    clamped = ["hours", "2010", "2011-02-12-0", "--lake", lake]
    assert ghlake(*clamped).stderr
    assert not ghlake(*clamped, env={"GHLAKE_LOG": "error"}).stderr


def test_json_outputs_keep_their_keys_and_types(tmp_path):
    assert_still_offered("json.txt", describe_json_outputs(tmp_path))


def test_every_command_that_reports_a_job_prints_all_its_keys(lake):
    specs = ghlake("shard", "plan", UNFINISHED_HOUR, "--lake", lake, "--source", lake.archive).stdout
    committed = lake.run("shard", "commit", stdin=ghlake("shard", "run", stdin=specs).stdout)
    remote = ["--coordinator", coordinator(lake, lake.archive).url]
    # There is no worker, so this job runs until it is cancelled.
    submitted = report("ingest", "2016-01-03-0", "--detach", *remote)
    reports = [
        committed,
        submitted,
        lake.run("jobs", "list")[0],
        lake.run("jobs", "show", committed["job"]),
        report("jobs", "list", *remote)[0],
        report("jobs", "show", submitted["job"], *remote),
        report("jobs", "cancel", submitted["job"], *remote),
        report("jobs", "watch", committed["job"], *remote),
    ]
    # The elements of a list are left out, because a list may be empty.
    released_keys = {fact.split()[0] for fact in released("json.txt")[JOB_REPORT] if "[]" not in fact}
    for job in reports:
        assert released_keys <= {fact.split()[0] for fact in describe_value(job)}


def describe_columns(schema):
    facts = []
    for position, field in enumerate(schema):
        if not pa.types.is_struct(field.type):
            facts.append(f"{position} {field.name} {field.type}")
            continue
        facts.append(f"{position} {field.name} struct")
        for child_position, child in enumerate(field.type):
            facts.append(f"{position}.{child_position} {field.name}.{child.name} {child.type}")
    return facts


def describe_tables(lake):
    def schema_of(*arguments):
        output = ghlake(*arguments, "--format", "arrow", "--lake", lake, text=False).stdout
        return pa.ipc.open_stream(output).schema

    facts = {}
    for table in ["events", "daily_activity", "committers", "repo_names"]:
        facts[f"{table}, in SQL"] = describe_columns(schema_of("query", f"SELECT * FROM {table}"))
        facts[f"{table}, in the Delta log"] = describe_columns(pa.schema(lake.delta(table).schema().to_arrow()))
    for view in ["events_flat", "stars", "commits", "pull_requests"]:
        facts[f"{view}, in SQL"] = describe_columns(schema_of("query", f"SELECT * FROM {view}"))
    facts["events, in a scan"] = describe_columns(schema_of("scan"))
    facts["a scan with explain"] = describe_columns(schema_of("scan", "--explain"))
    return facts


def test_tables_and_views_keep_their_columns_in_the_released_lake(lake):
    assert_still_offered("columns.txt", describe_tables(lake))


def test_tables_and_views_keep_their_columns_in_a_new_lake(lake, tmp_path):
    new_lake = Lake(tmp_path / "new")
    new_lake.ingest("2016-01-01-0", source=lake.archive)
    new_lake.run("derive")
    assert_still_offered("columns.txt", describe_tables(new_lake))


def test_protobuf_keeps_its_messages_fields_and_methods():
    assert_still_offered("protobuf.txt", describe_protobuf(ROOT / "proto"))


def describe_python():
    package, on_ray = importlib.import_module("ghlake"), importlib.import_module("ghlake.ray")
    return describe_module(package) | describe_module(on_ray) | describe_ray_command()


def test_python_keeps_its_names_and_arguments():
    assert_still_offered("python.txt", describe_python())


def test_python_objects_keep_their_attributes(lake):
    package = importlib.import_module("ghlake")
    reader = package.Lake(lake.path)
    assert reader.scan().version == 12
    assert reader.scan(columns=["id"]).schema.names == reader.sql("SELECT id FROM events").schema.names == ["id"]
    assert package.Error("message").report is None
    assert package.Error("message", {"state": "failed"}).report == {"state": "failed"}


def describe_server(process):
    facts = []
    for route in ["/", "/healthz", "/readyz", "/metrics"]:
        status, body = get(process.url + route)
        # An unknown route is answered as an unknown gRPC call: with status 200 too, but without a body.
        if status == 200 and body:
            facts.append(f"GET {route}")
    with grpc.insecure_channel(process.address) as channel:
        health = health_pb2_grpc.HealthStub(channel)
        until(lambda: health.Check(health_pb2.HealthCheckRequest()).status == health_pb2.HealthCheckResponse.SERVING)
        facts.append("gRPC grpc.health.v1.Health/Check")
    for line in get(f"{process.url}/metrics")[1].splitlines():
        if line.startswith("# TYPE "):
            _, _, name, kind = line.split()
            facts.append(f"{kind} {name}")
        elif not line.startswith("#"):
            facts.append(f"sample {line.rpartition(' ')[0]}")
    return facts


def describe_servers(lake):
    server = coordinator(lake, lake.archive)
    joined_worker = worker(server.url, "--listen", "127.0.0.1:0")
    report("ingest", UNFINISHED_HOUR, "--coordinator", server.url)
    until(lambda: "ghlake_jobs_ended_total" in get(f"{server.url}/metrics")[1])
    return {
        "ghlake coordinator": describe_server(server),
        "ghlake worker": describe_server(joined_worker),
        "ghlake serve": describe_server(serve(lake)),
    }


def test_servers_keep_their_routes_and_metrics(lake):
    assert_still_offered("servers.txt", describe_servers(lake))


def test_every_scan_key_keeps_its_meaning(lake):
    with flight.connect(f"grpc://{serve(lake).address}") as client:
        for case in FLIGHT["scans"]:
            info = client.get_flight_info(flight.FlightDescriptor.for_command(json.dumps(case["scan"])))
            table = pa.concat_tables(client.do_get(endpoint.ticket).read_all() for endpoint in info.endpoints)
            found = {
                "rows": table.num_rows,
                "columns": table.column_names,
                "first": table.slice(0, 1).to_pylist(),
                "endpoints": len(info.endpoints),
                "version": json.loads(info.app_metadata)["version"],
            }
            assert {key: found[key] for key in case["gives"]} == case["gives"], case["scan"]


def test_tickets_of_the_release_can_still_be_read(lake):
    with flight.connect(f"grpc://{serve(lake).address}") as client:
        for case in FLIGHT["tickets"]:
            table = client.do_get(flight.Ticket(case["ticket"].encode("latin-1"))).read_all()
            assert table.num_rows == case["rows"], case["for"]
