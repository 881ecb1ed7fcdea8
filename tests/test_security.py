"""Tokens, TLS, and what a server refuses."""

import json
import ssl

import grpc
import pyarrow as pa
import pytest
import trustme
from pyarrow import flight
from support.archive import DAY, hours
from support.processes import Process, coordinator, error_line, get, ghlake, report, serve, worker

FULL, READ = {"GHLAKE_TOKEN": "full-secret"}, {"GHLAKE_READ_TOKEN": "read-secret"}
CALLS = {
    "ghlake.v1.Jobs": ["Submit", "Get", "List", "Watch", "Cancel"],
    "ghlake.v1.FilteredJobs": ["Submit"],
    "ghlake.v1.Workers": ["Work"],
    "arrow.flight.protocol.FlightService": [
        "Handshake",
        "ListFlights",
        "GetFlightInfo",
        "GetSchema",
        "DoGet",
        "DoPut",
        "DoAction",
    ],
}


def code(server, path, token=None, message=b""):
    with grpc.insecure_channel(server.address) as channel:
        try:
            list(
                channel.unary_stream(path)(
                    message, metadata=[("authorization", f"Bearer {token}")] * bool(token), timeout=60
                )
            )
        except grpc.RpcError as error:
            return error.code().name
    return "OK"


@pytest.mark.parametrize("command", [["coordinator"], ["serve"], ["worker", "--coordinator", "127.0.0.1:1"]])
def test_a_non_loopback_address_requires_a_token(command):
    assert "set GHLAKE_TOKEN, or give --insecure" in error_line(*command, "--listen", "0.0.0.0:0", status=2)


def test_a_token_or_insecure_allows_a_non_loopback_address(example_lake):
    assert serve(example_lake, "--insecure", listen="0.0.0.0:0").address.startswith("0.0.0.0:")
    assert serve(example_lake, listen="0.0.0.0:0", env=READ).address.startswith("0.0.0.0:")


def test_a_token_guards_every_call_but_health(archive, lake):
    server = coordinator(lake, archive.add(*hours(1)), env=FULL | READ)
    for service, methods in CALLS.items():
        for path in [f"/{service}/{method}" for method in methods]:
            assert [code(server, path, token) for token in [None, "full-secre", "full-secret2"]] == [
                "UNAUTHENTICATED"
            ] * 3
            assert (code(server, path, "read-secret") == "PERMISSION_DENIED") == service.startswith("ghlake")
    assert code(server, "/grpc.health.v1.Health/Check") == "OK"
    assert [get(f"{server.url}{path}")[0] for path in ["/healthz", "/readyz", "/metrics", "/"]] == [200, 200, 401, 401]
    assert server.metric("workers", "read-secret") == 0

    assert "needs a token" in error_line("ingest", DAY, "--coordinator", server.url, status=1)
    assert "only reads" in error_line("ingest", DAY, "--coordinator", server.url, env=READ, status=1)
    assert "the token is wrong" in worker(server.url, env={"GHLAKE_TOKEN": "guess"}).wait(1).log
    with open("token", "w", encoding="utf-8-sig", newline="\r\n") as file:
        file.write("full-secret\n")
    helper = worker(server.url, "--token-file", "token")
    report("ingest", DAY, "--coordinator", server.url, env=FULL)
    assert (
        ghlake("query", "SELECT count(*) AS n FROM events", "--server", server.url, "--format", "csv", env=READ).stdout
        == "n\n20\n"
    )
    assert "secret" not in server.log + helper.log + ghlake("coordinator", "--help", env=FULL).stdout


def test_an_empty_token_file_does_not_disable_authentication(tmp_path):
    (tmp_path / "token").write_text("\n")
    assert "must hold one token" in error_line(
        "coordinator", "--token-file", "token", "--listen", "127.0.0.1:0", status=2
    )


def test_tls_with_a_custom_certificate_authority(archive, lake):
    authority = trustme.CA()
    certificate = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path("ca.pem")
    trustme.CA().cert_pem.write_to_path("other.pem")
    certificate.cert_chain_pems[0].write_to_path("cert.pem")
    certificate.private_key_pem.write_to_path("key.pem")
    server = coordinator(lake, archive.add(*hours(1)), "--tls-cert", "cert.pem", "--tls-key", "key.pem", env=FULL)

    assert "UnknownIssuer" in error_line(
        "jobs", "list", "--coordinator", server.url, "--tls-ca", "other.pem", env=FULL, status=1
    )
    assert "cannot reach" in error_line("jobs", "list", "--coordinator", f"http://{server.address}", env=FULL, status=1)
    worker(server.url, "--tls-ca", "ca.pem", env=FULL)
    assert report("ingest", DAY, "--coordinator", server.url, "--tls-ca", "ca.pem", env=FULL)["rows"] == 20
    assert get(f"{server.url}/healthz", context=ssl.create_default_context(cafile="ca.pem"))[0] == 200
    client = flight.connect(f"grpc+tls://{server.address}", tls_root_certs=authority.cert_pem.bytes())
    options = flight.FlightCallOptions(headers=[client.authenticate_basic_token("anyone", "full-secret")])
    assert [it.total_records for it in client.list_flights(options=options)] == [20]
    assert (
        "holds no unencrypted PEM key" in Process("serve", "--tls-cert", "cert.pem", "--tls-key", "ca.pem").wait(2).log
    )


def test_a_ticket_cannot_name_a_file_or_leave_the_lake(archive, lake, example_lake):
    lake.ingest(DAY, source=archive.add(*hours(1)))
    client = flight.connect(f"grpc://{serve(lake).address}")
    ticket = json.loads(client.get_flight_info(flight.FlightDescriptor.for_path("events")).endpoints[0].ticket.ticket)
    outside = ["../lake/events", f"{example_lake}/events", "..", "%2e%2e%2flake%2fevents"]
    forged = [ticket | {"scan": ticket["scan"] | {"table": table}} for table in outside]
    for bad in [
        *forged,
        ticket | {"path": str(lake.data_files()[0])},
        ticket | {"table_id": "x"},
        str(lake.data_files()[0]),
    ]:
        with pytest.raises((pa.ArrowKeyError, pa.ArrowInvalid, flight.FlightInternalError)):
            client.do_get(flight.Ticket(json.dumps(bad))).read_all()


def test_a_message_that_is_too_large_is_refused(archive, lake):
    server = coordinator(lake, archive)
    assert code(server, "/ghlake.v1.Jobs/Get", message=bytes(17 << 20)) == "OUT_OF_RANGE"
    assert code(server, "/ghlake.v1.Jobs/Submit") == "INVALID_ARGUMENT"
