"""A listing is whole or it fails. The server is a stand-in on loopback, with one key a page."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlparse

import pytest

from reservekit.core.buckets import client as bucket_client
from reservekit.core.buckets.urls import Url
from reservekit.core.errors import StoreError
from tests.support import s3

URL = Url.of("s3://logs/bids")


def page(key, more, token=True):
    return (
        f"<ListBucketResult><IsTruncated>{str(more).lower()}</IsTruncated>"
        f"{'<NextContinuationToken>t</NextContinuationToken>' * (more and token)}"
        f"<Contents><Key>bids/{key}</Key><Size>7</Size>"
        "<LastModified>1970-01-01T00:01:00.000Z</LastModified></Contents></ListBucketResult>"
    ).encode()


FAULTS = {
    "empty": b"",
    "cut": page("2.csv", False)[:90],
    "a proxy's page": b"<html><body>Try again later</body></html>",
    "no way on": page("2.csv", True, token=False),
    "the same token": page("2.csv", True),
}


@pytest.fixture
def server(monkeypatch):
    """`second_pages` are served in turn, and the last one from then on."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body, server.requests = page("1.csv", True), server.requests + 1
            if "continuation-token" in parse_qs(urlparse(self.path).query):
                pages = server.second_pages
                body = pages.pop(0) if pages[1:] else pages[0]
            self.send_response(200)
            self.send_header("Content-Length", len(body))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with HTTPServer((s3.HOST, 0), Handler) as server:
        server.requests = 0
        for name, value in s3.variables(server.server_port).items():
            monkeypatch.setenv(name, value)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("faults", [[], ["empty", "cut"]])
def test_a_page_that_fails_is_asked_for_again(server, faults):
    server.second_pages = [*(FAULTS[each] for each in faults), page("2.csv", False)]
    assert bucket_client.Bucket(URL).entries(URL) == [
        (f"{URL}/{n}.csv", False, 7, 60.0) for n in (1, 2)
    ]
    assert server.requests == 2 * (1 + len(faults))


@pytest.mark.parametrize("fault", FAULTS)
def test_one_that_keeps_failing_stops_the_run(server, fault, monkeypatch):
    monkeypatch.setattr(bucket_client, "PATIENCE_SECONDS", 0.0)
    server.second_pages = [FAULTS[fault]]
    with pytest.raises(StoreError, match="kept failing"):
        bucket_client.Bucket(URL).entries(URL)
