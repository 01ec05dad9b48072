"""The REST routes, on the model of the switches."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from controller.api import create_api, schemas
from controller.health import health
from controller.measurements import Measurements
from controller.rules import Meter, is_ingress
from optimizer.flexibility.records import read_changes
from optimizer.model import Link, Network, Node

VIDEO = {"id": "video", "kind": "flow", "src": "a", "dst": "c", "mbps": 8}


@pytest.fixture
def serve(make_rig):
    def serve(network="a-b b-c a-c c-d", **settings):
        rig = make_rig(network, **settings)

        def counters(dpid):
            keys = [key for key, entry in rig.switches.tables[dpid].items() if is_ingress(entry)]
            return dict.fromkeys(keys, int(rig.clock.now() * 250_000)), {2: int(rig.clock.now() * 125_000)}

        rig.ports_set = []
        rig.measurements = Measurements(rig.core, counters)
        rig.api = create_api(
            rig.core,
            rig.measurements,
            lambda: health(rig.core, "model"),
            lambda end, up: rig.ports_set.append((end, up)),
        )
        return rig, rig.api.test_client()

    return serve


def test_a_service_from_admission_to_release(serve):
    rig, client = serve()
    added = client.post("/v1/services", json={**VIDEO, "guarantee": "survivable"})
    assert (added.status_code, added.json["state"]) == (201, "active")
    assert added.json["tunnels"] == [{"path": ["a", "c"], "mbps": 8}]
    assert added.json["backups"] == [{"link": ["a", "c"], "tunnels": [{"path": ["a", "b", "c"], "mbps": 8}]}]
    for _ in range(2):
        rig.measurements.sample()
        rig.run(2)
    assert client.get("/v1/services/video").json["measured_mbps"] == 2
    links = client.get("/v1/network").json["links"]
    assert links[0]["a_to_b"] == {"reserved_mbps": 0, "backup_mbps": 8, "measured_mbps": 1}
    assert client.patch("/v1/services/video", json={"mbps": "9 Mbps"}).json["tunnels"][0]["mbps"] == 9
    assert client.patch("/v1/services/video", json={"mbps": 11}).status_code == 409
    assert [service["mbps"] for service in client.get("/v1/services").json["services"]] == [9]
    assert client.delete("/v1/services/video").status_code == 200
    assert [client.open("/v1/services/video", method=m).status_code for m in ("GET", "DELETE")] == [404, 404]


def test_a_dry_run_changes_nothing_and_a_retry_books_once(serve):
    rig, client = serve()
    before = rig.snapshot()
    asked = client.post("/v1/services?dry_run=true", json=VIDEO)
    assert (asked.status_code, asked.json["tunnels"][0]["path"], rig.snapshot()) == (200, ["a", "c"], before)
    assert [client.post("/v1/services", json=VIDEO).status_code for _ in range(2)] == [201, 200]
    assert client.post("/v1/services", json={**VIDEO, "mbps": 1}).json["reason"] == "DUPLICATE_ID"


def test_a_bridge_is_named_and_can_then_be_left_unprotected(serve):
    _, client = serve()
    request = {**VIDEO, "dst": "d", "guarantee": "survivable"}
    refused = client.post("/v1/services", json=request)
    assert (refused.status_code, refused.json["reason"], refused.json["bottleneck"]) == (
        409,
        "BRIDGE",
        [["c", "d"]],
    )
    assert (
        client.post("/v1/services", json={**request, "unprotected": refused.json["bottleneck"]}).status_code
        == 201
    )


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (json.dumps({**VIDEO, "dst": "cc"}), "unknown node 'cc'; did you mean 'c'?"),
        (json.dumps({**VIDEO, "mbps": -1}), "mbps"),
        (json.dumps({**VIDEO, "mbps": float("nan")}), "NaN"),
        (json.dumps({**VIDEO, "mbps": True}), "mbps"),
        (json.dumps({**VIDEO, "guarante": "basic"}), "did you mean 'guarantee'?"),
        (json.dumps({**VIDEO, "match": {"dst_port": 80}}), "a port needs protocol"),
        (json.dumps({**VIDEO, "id": "two\nlines"}), "control characters"),
        ('{"id": "a", "id": "b"}', "'id'"),
        ('{"id": ', "request"),
        ("[1]", "JSON object"),
        ("[" * 100_000, "request"),
        ("", "request"),
    ],
    ids=lambda value: value[-25:],
)
def test_bad_input_is_named_and_changes_nothing(serve, body, message):
    rig, client = serve()
    before = rig.snapshot()
    answer = client.post("/v1/services", data=body)
    assert (answer.status_code, answer.json["reason"], rig.snapshot()) == (422, "INVALID", before)
    assert message in answer.json["detail"]


def test_a_misspelt_dry_run_books_nothing(serve):
    rig, client = serve()
    assert client.post("/v1/services?dryrun=true", json=VIDEO).status_code == 422
    assert not rig.bookings


def test_an_oversized_body_is_refused(serve):
    assert serve()[1].post("/v1/services", data=" " * 2**21).status_code == 413


def test_an_id_stays_text(serve):
    _, client = serve()
    name = "/São Paulo/'; DROP TABLE services; --?<b>"
    client.post("/v1/services", json={**VIDEO, "id": name})
    assert client.get("/v1/services/" + name.replace("?", "%3F")).json["id"] == name


def test_a_switch_that_refuses_gives_503_and_no_service(serve):
    rig, client = serve()
    rig.switches.refuses = lambda dpid, change: isinstance(change.entry, Meter)
    answer = client.post("/v1/services", json=VIDEO)
    assert (answer.status_code, answer.json["reason"]) == (503, "SWITCH_ERROR")
    assert client.get("/v1/services").json == {"services": []}


def test_concurrent_requests_cannot_overbook(serve):
    rig, _ = serve("a-c")

    def post(port):
        body = {**VIDEO, "id": f"s{port}", "mbps": 3, "match": {"protocol": "udp", "dst_port": port}}
        return rig.api.test_client().post("/v1/services", json=body).status_code

    with ThreadPoolExecutor(12) as pool:
        assert sorted(pool.map(post, range(1, 13))) == [201] * 3 + [409] * 9


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "127.0.0.1:8080", "Origin": "http://127.0.0.1:8080"}, 200),
        ({"Host": "[::1]:8080"}, 200),
        ({"Host": "rebound.example:8080"}, 403),
        ({"Origin": "http://elsewhere.example"}, 403),
        ({"Origin": "http://localhost:3000"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_web_pages_cannot_drive_the_api(serve, headers, status):
    assert serve()[1].get("/v1/health", headers=headers).status_code == status


def test_a_token_is_demanded_where_one_is_set(serve):
    _, client = serve(api_host="0.0.0.0", api_token="0123456789abcdef")
    for token, status in (("", 401), ("Bearer wrong", 401), ("Bearer 0123456789abcdef", 200)):
        headers = {"Host": "lab.example", "Authorization": token}
        assert client.get("/v1/services", headers=headers).status_code == status


def test_events_are_streamed_and_recorded(serve, tmp_path):
    rig, client = serve(records=tmp_path / "records.jsonl")
    stream = client.get("/v1/events")
    lines = iter(stream.response)
    next(lines)
    rig.add("x", "a", "c", 8)
    rig.set_link("a", "c", up=False)
    rig.catch_up()
    seen = [json.loads(line.removeprefix(b"data: ")) for line in next(lines).split(b"\n\n")[:3]]
    stream.close()
    assert [event["type"] for event in seen] == ["step", "decision", "link"]
    changes = list(read_changes(tmp_path / "records.jsonl"))
    assert [(change.event, change.met) for change in changes] == [("add", True), ("fail", True)]


def test_what_if_tells_who_is_interrupted_and_changes_nothing(serve):
    rig, client = serve()
    rig.add("safe", "a", "c", 4, guarantee="survivable")
    rig.add("bare", "a", "c", 4)
    rig.add("elsewhere", "c", "d", 4)
    before = rig.snapshot()
    answer = client.get("/v1/what-if?a=c&b=a").json["services"]
    assert {item["id"]: item["interrupted"] for item in answer} == {"safe": False, "bare": True}
    assert ({tuple(item["tunnels"][0]["path"]) for item in answer}, rig.snapshot()) == (
        {tuple("abc")},
        before,
    )
    assert client.get("/v1/what-if?a=a&b=d").status_code == 422
    assert rig.add("after", "a", "c", 1).booking.allocation.tunnels[0].path == ("a", "c")


@pytest.mark.parametrize("lab", [False, True])
def test_links_can_be_cut_only_in_a_lab(serve, lab):
    rig, client = serve(lab=lab)
    assert client.put("/v1/lab/link", json={"a": "a", "b": "b", "up": False}).status_code == (
        204 if lab else 403
    )
    assert rig.ports_set == ([((1, 2), False), ((2, 2), False)] if lab else [])


def test_metrics_count_decisions_failovers_and_load(serve):
    rig, client = serve()
    client.post("/v1/services", json={**VIDEO, "guarantee": "survivable"})
    client.post("/v1/services", json={**VIDEO, "id": "huge", "src": "b", "mbps": 99})
    rig.set_link("a", "c", up=False)
    rig.catch_up()
    samples = dict(line.rsplit(" ", 1) for line in client.get("/metrics").text.splitlines() if line[0] != "#")
    assert all(name.startswith("steadyflow_") for name in samples)
    expected = {
        'decisions_total{action="add",reason="ACCEPTED"}': 1,
        'decisions_total{action="add",reason="NO_CAPACITY"}': 1,
        "decision_seconds_count": 3,
        "install_seconds_count": 2,
        "failovers_total": 1,
        'link_mbps{dst="b",kind="reserved",src="a"}': 8,
        'link_up{dst="c",src="a"}': 0,
        "power_watts": 0,
    }
    assert {name: float(samples[f"steadyflow_{name}"]) for name in expected} == expected


def test_the_page_needs_no_token_and_serves_only_its_own_folder(serve):
    _, client = serve(api_token="0123456789abcdef")
    routes = ("/", "/web/main.js", "/web/..%2Fapp.py", "/metrics")
    answers = [client.get(route, buffered=True) for route in routes]
    assert [answer.status_code for answer in answers] == [200, 200, 404, 401]
    assert "default-src 'self'" in answers[0].headers["Content-Security-Policy"]


def test_answers_fit_the_published_schema(serve):
    _, client = serve()
    schemas.Admitted.model_validate(client.post("/v1/services", json=VIDEO).json)
    for route, model in (
        ("services", schemas.ServiceList),
        ("network", schemas.NetworkView),
        ("health", schemas.Health),
    ):
        model.model_validate(client.get(f"/v1/{route}").json)
    paths = client.get("/openapi.json").json["paths"]
    assert set(paths["/v1/services/{id}"]) == {"get", "patch", "delete"}


def test_switch_protection_is_shown_only_where_it_is_asked_for(serve):
    _, client = serve("a-b b-c a-d d-c")
    assert "protect" not in client.post("/v1/services", json={**VIDEO, "guarantee": "survivable"}).json
    changed = client.patch("/v1/services/video", json={"protect": "switches"}).json
    transit = changed["tunnels"][0]["path"][1]
    assert (changed["protect"], changed["state"]) == ("switches", "active")
    assert [backup["node"] for backup in changed["backups"] if "node" in backup] == [transit]
    assert client.post("/v1/services", json={**VIDEO, "id": "x", "protect": "switches"}).status_code == 422


def test_a_delay_bound_warns_where_it_may_not_hold(serve):
    nodes = (Node(name="a", cores=64), Node(name="c"))
    network = Network(nodes, (Link(a="a", b="c", capacity_mbps=10, delay_ms=1),))
    bounded = {**VIDEO, "mbps": 1, "max_delay_ms": 50}
    _, client = serve(network)
    assert "express_queue" in client.post("/v1/services", json=bounded).json["warnings"][0]
    _, client = serve(network, express_queue=True)
    (warning,) = client.post("/v1/services?dry_run=true", json=bounded).json["warnings"]
    assert "too short for TCP" in warning
    assert client.post("/v1/services", json={**bounded, "match": {"protocol": "udp"}}).json["warnings"] == []
    assert client.patch("/v1/services/video", json={"max_delay_ms": 2}).json["reason"] == "DELAY_BOUND"
    assert "max_delay_ms" not in client.patch("/v1/services/video", json={"max_delay_ms": None}).json
    client.delete("/v1/services/video")
    chain = {**bounded, "kind": "chain", "functions": ["FW"]}
    assert client.post("/v1/services", json=chain).json["warnings"] == []
    (warning,) = client.patch("/v1/services/video", json={"mbps": 4}).json["warnings"]
    assert "could take 102.2 ms" in warning
    (warning,) = client.patch("/v1/services/video", json={"guarantee": "best-effort"}).json["warnings"]
    assert "may queue" in warning


def test_tcp_is_warned_while_bounded_tcp_can_keep_its_link_for_long(serve):
    _, client = serve("a-c", express_queue=True)

    def add(name, mbps, protocol, port, **more):
        match = {"protocol": protocol, "dst_port": port}
        client.post("/v1/services", json={**VIDEO, "id": name, "mbps": mbps, "match": match, **more})
        return client.get("/v1/services/plain").json["warnings"]

    assert add("plain", 2, "tcp", 1) == add("tcp", 5, "tcp", 2, max_delay_ms=300) == []
    assert "may fall short" in add("udp", 3, "udp", 3, max_delay_ms=200)[0]
    client.delete("/v1/services/tcp")
    assert client.get("/v1/services/plain").json["warnings"] == []
