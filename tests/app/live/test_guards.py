"""Who the live view answers, what it refuses, and how its command starts and ends."""

import json
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
from tornado.netutil import bind_sockets

from tests.app.benches import TRTC, edit, lab, trtc
from tests.app.live.running import Client, Desk, live, until
from trtc_hw import InputError
from trtc_hw.app.live import guards, server
from trtc_hw.app.live.guards import MOST_BODY_BYTES, Door, Refused, order_of
from trtc_hw.app.live.orders import ORDERS
from trtc_hw.app.live.session import Session

ALL_ON = json.dumps({"pattern": "all"})
CHANGING = "time_s", "age_s", "stale_after_s", "readings", "users", "live"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    desk = Desk(tmp_path_factory.mktemp("desk"))
    with live(desk.path, desk.hooks) as client:
        client.post("hold", pattern="0x8001")
        yield desk, client


@pytest.fixture
def client(running):
    """Whatever the test sends must change nothing."""
    desk, client = running

    def steady():
        return {key: value for key, value in client.get().items() if key not in CHANGING}

    before = steady()
    yield client
    assert steady() == before and np.flatnonzero(desk.world.states).tolist() == [0, 15]
    assert not (desk.path.parent / "live").exists()


@pytest.mark.parametrize("given", [None, "Bearer", "Bearer 0123", "Bearer \xe9", "Basic {token}"])
def test_every_request_needs_the_token(client, given):
    header = given and given.format(token=client.token)
    for path in ("/", "/page.js", "/plotly.js", "/api/state", "/api/history", "/elsewhere"):
        status, body, _ = client.send("GET", path, Authorization=header)
        assert status == 401 and client.token not in str(body)
    for name in ORDERS:
        assert client.send("POST", f"/api/{name}", ALL_ON, Authorization=header)[0] == 401


def test_a_token_in_the_link_opens_the_page_but_not_the_interface(client):
    status, page, headers = client.send("GET", f"/?token={client.token}", Authorization=None)
    assert status == 200 and b"://" not in page
    assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]
    path = f"/api/hold?token={client.token}"
    assert client.send("POST", path, ALL_ON, Authorization=None)[0] == 401


def test_another_sites_page_is_refused_even_with_the_token(client):
    port = client.url.rpartition(":")[2]
    for headers in (
        {"Host": f"other.example:{port}"},
        {"Host": f"127.0.0.1.other.example:{port}"},
        {"Host": "other.example", "Origin": "http://other.example"},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ):
        for method, path in (("POST", "/api/hold"), ("OPTIONS", "/api/hold"), ("GET", "/")):
            status, body, sent = client.send(method, path, ALL_ON, **headers)
            assert status == 403 and next(iter(headers)) in body["error"]
            assert "Access-Control-Allow-Origin" not in sent
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert client.send("GET", "/api/state", **tunnel)[0] == 200


@pytest.mark.parametrize(
    ("name", "body", "status", "words"),
    [
        ("hold", b"", 400, "pattern is missing"),
        ("hold", b"{", 400, "not JSON"),
        ("hold", b"\xff\xfe\xfd", 400, "not JSON"),
        ("hold", b"[" * 100_000, 400, "not JSON"),
        ("hold", b'["all"]', 400, "JSON object"),
        ("hold", {"pattern": 1111}, 400, "valid string"),
        ("hold", {"pattern": "0xFFFFF"}, 400, "4 hex digit"),
        ("hold", {"pattern": "row:" + "9" * 5000}, 400, "digit"),
        ("hold", {"pattern": "bench.toml"}, 400, "is no pattern"),
        ("hold", {"pattern": "all", "colour": 1}, 400, "unknown key 'colour'"),
        ("hold", {"pattern": "all" + " " * MOST_BODY_BYTES}, 413, "over the limit"),
        ("hold", {"pattern": "f" * 5_000_000}, 413, "over the limit"),
        ("cell", {"row": 4, "column": 0}, 400, "row must be from 0 to 3"),
        ("cell", {"row": 0, "column": True}, 400, "column"),
        ("cell", {"row": 0, "column": 1, "state": 2}, 400, "state must be from 0 to 1"),
        ("steer", {"azimuth_deg": float("nan")}, 400, "finite"),
        ("steer", {"azimuth_deg": 91}, 400, "90"),
        ("steer", {"users": ["nobody"]}, 400, "no user 'nobody'"),
        ("sweep", {"azimuths_deg": "-60:60:0.01"}, 400, "limit of 721"),
        ("sweep", {"azimuths_deg": []}, 400, "at least one"),
        ("follow", {"user": "nobody"}, 400, "the users are 'desk'"),
        ("follow", {}, 400, "user is missing"),
        ("save", {"name": "../up"}, 400, "letters, digits"),
        ("calibrate", {"quickly": True}, 400, "takes no keys"),
        ("state", {}, 405, "takes GET"),
        ("launch", {}, 404, "hold, cell"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_request_gets_a_clear_error(client, name, body, status, words):
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    got, reply, _ = client.send("POST", f"/api/{name}", body)
    assert got == status and words in reply["error"] and len(reply["error"]) < 700


def test_the_limit_holds_with_no_stated_length_and_a_get_changes_nothing(client):
    chunks = iter([ALL_ON.encode(), *[b" " * 4096] * 100])
    assert client.send("POST", "/api/hold", chunks)[0] == 413
    assert client.send("GET", "/api/stop")[0] == 405
    assert client.send("GET", "/api/history?after_s=soon")[0] == 400
    assert client.send("GET", "/session.py")[0] == 404


def test_any_json_is_an_order_or_an_input_error():
    rng, accepted = np.random.default_rng(0), 0
    values = [None, True, -1, 3, 10**400, 1e308, float("inf"), "", "\ud800", [], [[]], ["a"], {}]
    for kind in ORDERS.values():
        for _ in range(100):
            keys = [key for key in kind.model_fields if rng.random() < 0.6]
            table = {key: values[rng.integers(len(values))] for key in keys}
            try:
                order = order_of(kind, json.dumps(table).encode())
            except InputError as error:
                assert any(key in str(error) for key in kind.model_fields)
            else:
                accepted += 1
                assert all(getattr(order, key) == value for key, value in table.items())
    assert 300 < accepted < 900


def test_clients_that_stall_hold_up_neither_the_bench_nor_other_clients(client):
    host, port = client.url.removeprefix("http://").split(":")
    head = f"HTTP/1.1\r\nHost: {host}\r\nAuthorization: Bearer {client.token}\r\n"
    unread, unfinished = f"GET /plotly.js {head}\r\n" * 3, f"POST /api/hold {head}"
    unfinished += f"Content-Length: 99\r\n\r\n{ALL_ON}"
    links = [socket.create_connection((host, int(port))) for _ in range(12)]
    for link, request in zip(links, [unread, unfinished] * 6, strict=True):
        link.sendall(request.encode())
    readings = client.get()["readings"]
    until(lambda: client.get()["readings"] > readings + 20)
    for link in links:
        link.close()


def test_on_the_network_only_addresses_and_this_computers_names_are_hosts(monkeypatch):
    monkeypatch.setattr(guards, "own_name", lambda: "labpc")
    for host in ("192.0.2.7:80", "[2001:db8::1]:80", "LabPC:80", "localhost"):
        Door("0.0.0.0", "").check_site(host, f"http://{host}")
    for listens, host in (("0.0.0.0", "other.example"), ("127.0.0.1", "192.0.2.7"), ("::1", "")):
        with pytest.raises(Refused, match="Host"):
            Door(listens, "").check_site(host, None)


@pytest.mark.parametrize("host", [None, "localhost", "0.0.0.0"])
def test_only_a_host_other_than_loopback_warns(tmp_path, monkeypatch, host):
    asked = []

    def on_loopback_instead(port, address):
        asked.append(address)
        return bind_sockets(port, "127.0.0.1")

    monkeypatch.setattr(server, "bind_sockets", on_loopback_instead)
    monkeypatch.setattr(Session, "run", lambda self, ready, follow: ready())
    with lab(tmp_path) as bench:
        done = trtc("live", bench.path, "--json", *(["--host", host] if host else []))
    assert asked == [host or "127.0.0.1"] and len(json.loads(done.stdout)["token"]) == 32
    assert ("WARNING" in done.stderr) == (host == "0.0.0.0")


def test_the_demo_follows_its_walker_until_ctrl_c(tmp_path, monkeypatch):
    turn, seen = Session._turn, []

    def interrupt_once_found(session):
        if session.view.shown.mode == "following":
            seen.append(session.view.state())
            raise KeyboardInterrupt
        turn(session)

    monkeypatch.setattr(Session, "_turn", interrupt_once_found)
    monkeypatch.setattr("trtc_hw.sim.walking.walked_m", lambda start_m, *_: start_m)  # untimed
    done = trtc("demo", "--live", "--out", tmp_path)
    assert done.exit_code == 130 and "SIMULATED" in done.stdout and "/?token=" in done.stdout
    assert "RF is off" in done.stderr and seen[0]["following"] == "walker"
    assert seen[0]["users"][0]["level_db"] > seen[0]["users"][1]["level_db"] + 10


def test_a_port_in_use_is_named(tmp_path):
    with lab(tmp_path) as bench, socket.create_server(("127.0.0.1", 0)) as taken:
        done = trtc("live", bench.path, "--port", port := taken.getsockname()[1])
    assert done.exit_code == 2 and f"port {port}" in done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_the_command_prints_one_line_and_a_signal_leaves_the_bench_safe(tmp_path):
    with lab(tmp_path, groups=(0,)) as bench:
        command = [TRTC, "live", edit(bench.path, surface={"settle_s": 0.01}), "--port", "0"]
        with subprocess.Popen(
            [*command, "--json"], stdout=subprocess.PIPE, stderr=subprocess.PIPE, cwd=tmp_path
        ) as process:
            try:
                line = json.loads(process.stdout.readline())
                Client(line["url"], line["token"]).post("hold", pattern="0xFFFF")
                assert bench.rf_on and bench.world.states.all()
            finally:
                process.send_signal(signal.SIGTERM)
            errors = process.communicate(timeout=60)[1].decode()
        assert process.returncode == 130 and "RF is off" in errors and "Traceback" not in errors
        assert not bench.rf_on and not bench.world.states.any()
