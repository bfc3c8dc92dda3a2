"""Webhooks, against a receiver of the test's own on loopback."""

import json
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, quote, urlsplit

import pytest
from standardwebhooks import Webhook

from benchmarks.deployment import TINY, until
from service.receivers import is_allowed
from service.settings import ServiceSettings
from worker.settings import SetupError

SECRET = "whsec_" + "c2VjcmV0" * 4


@pytest.fixture
def receiver():
    """It answers by the path: /in/slow waits, /in/moved redirects, and /in/flaky fails until it is `mended`."""
    release = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            server.calls.append(
                (self.path, Webhook(SECRET).verify(body, dict(self.headers)), self.headers["webhook-id"])
            )
            if self.path == "/in/slow":
                release.wait(60)
            statuses = {"/in/moved": 307, "/in/flaky": 204 if server.mended else 503, "/in/busy": 429}
            self.send_response(statuses.get(urlsplit(self.path).path, 204))
            server.cookies.append(self.headers["cookie"])
            self.send_header("Set-Cookie", "session=secret; Path=/")
            self.send_header("Retry-After", dict(parse_qsl(urlsplit(self.path).query)).get("after", "soon"))
            self.send_header("Location", "/elsewhere")
            self.end_headers()

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.calls, server.mended, server.url = [], False, f"http://127.0.0.1:{server.server_port}/in"
    server.cookies = []
    server.at = lambda path: [call[1:] for call in server.calls if call[0] == path]
    threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
    yield server
    release.set()
    server.shutdown()
    server.server_close()


def test_deliveries_are_signed_retried_across_a_restart_and_hold_up_nothing(deploy, receiver):
    server = deploy(webhook_urls=receiver.url, webhook_secret=SECRET)
    server.submit(TINY | {"webhook": f"{receiver.url}/slow"})
    until(lambda: receiver.at("/in/slow"))
    id = server.submit(TINY | {"name": "Plan B", "webhook": f"{receiver.url}/job"})
    [(summary, _)] = until(lambda: receiver.at("/in/job"))
    assert summary == {key: value for key, value in server.job(id).items() if key != "result"}
    assert (summary["name"], summary["outcome"]) == ("Plan B", "optimal")

    body = {"request": TINY, "variations": [{}, {}], "webhook": f"{receiver.url}/batch"}
    batch = server.http.post("/v1/batches", json=body).json()["id"]
    assert until(lambda: receiver.at("/in/batch"))[0][0] == server.http.get(f"/v1/batches/{batch}").json()

    server.submit(TINY | {"webhook": f"{receiver.url}/moved"})
    server.submit(TINY | {"webhook": f"{receiver.url}/flaky"})
    until(lambda: server.log.count("webhook failed") >= 2 and receiver.at("/in/flaky"))
    server.kill_everything()
    receiver.mended, before = True, len(receiver.at("/in/flaky"))
    server.start()
    until(lambda: len(receiver.at("/in/flaky")) > before)
    assert len({message_id for _, message_id in receiver.at("/in/flaky")}) == 1
    assert (len(receiver.at("/in/job")), len(receiver.at("/in/batch")), receiver.at("/elsewhere")) == (1, 1, [])

    for path, refused in (("/v1/jobs", TINY), ("/v1/validate", TINY), ("/v1/batches", body)):
        answer = server.http.post(path, json=refused | {"webhook": f"{receiver.url}side"})
        assert (answer.status_code, answer.json()["errors"][0]["pointer"]) == (422, "/webhook")


def test_retry_after_is_heeded_and_no_cookie_is_passed_on(deploy, receiver):
    server = deploy(webhook_urls=receiver.url, webhook_secret=SECRET)
    for after, pause in (("900", 900), (formatdate(time.time() + 3000, usegmt=True), 3000), ("9" * 30, 86_400)):
        id = server.submit(TINY | {"webhook": f"{receiver.url}/busy?after={quote(after)}"})
        until(lambda id=id: (server.redis().zscore("cmo:deliveries", f"job:{id}") or 0) > 1000 * (time.time() + 100))
        assert server.redis().zscore("cmo:deliveries", f"job:{id}") / 1000 - time.time() == pytest.approx(pause, abs=60)
    assert receiver.cookies == [None] * 3


def test_without_receivers_a_webhook_is_refused(served, receiver):
    answer = served.http.post("/v1/jobs", json=TINY | {"webhook": receiver.url})
    assert answer.status_code == 422 and "CMO_WEBHOOK_URLS" in json.dumps(answer.json())


@pytest.mark.parametrize(
    ("url", "is_under"),
    [
        *((f"https://hooks.test{rest}", True) for rest in ("/cmo", "/cmo/", "/cmo/a/b?c=d", ":443/cmo/a")),
        *(
            (f"https://hooks.test{rest}", False)
            for rest in (
                "",
                "/cmo2",
                "/cmo/../x",
                "/cmo/%2e%2e/x",
                "/cmo/a%2f..",
                ":8443/cmo",
                ".other.test/cmo",
                "@other.test/cmo",
                "/cmo\\..\\x",
                "/cmo/a\nb",
            )
        ),
        ("http://hooks.test/cmo", False),
    ],
)
def test_which_urls_lie_under_a_receiver(url, is_under):
    assert is_allowed(url, ["https://hooks.test/cmo"]) == is_under


def test_receivers_need_a_secret():
    with pytest.raises(SetupError, match="CMO_WEBHOOK_SECRET"):
        ServiceSettings.from_environment({"CMO_WEBHOOK_URLS": "https://hooks.test"})
