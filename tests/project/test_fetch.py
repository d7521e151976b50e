"""The download of ds000171 in CI, against a server on this machine."""

import importlib.util
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from threading import Thread

import pytest

CONTENT = b"a whole file"


@pytest.fixture
def fetch(monkeypatch):
    spec = importlib.util.spec_from_file_location("fetch", Path(__file__).parents[2] / ".circleci/fetch.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.PAUSE_SECONDS = 0
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return module


@pytest.fixture
def server():
    """Its address, and a list to fill with the answers that it is to give, in turn."""
    answers = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if (answer := answers.pop(0)) != "hang up":
                self.send_response(200 if answer == "cut short" else answer)
                self.send_header("Content-Length", str(len(CONTENT)))
                self.end_headers()
                self.wfile.write(CONTENT[:4] if answer == "cut short" else CONTENT)

    with HTTPServer(("127.0.0.1", 0), Handler) as running:
        Thread(target=running.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{running.server_port}", answers
        running.shutdown()


def test_passing_failures_are_tried_again_and_a_whole_file_is_not(fetch, server, tmp_path):
    address, answers = server
    answers += [503, "cut short", "hang up", 200, "not asked for"]
    for _ in range(2):
        fetch.download(address, "sub-01/file.tsv", tmp_path)
    assert [path.read_bytes() for path in tmp_path.glob("sub-01/*")] == [CONTENT]
    assert answers == ["not asked for"]


@pytest.mark.parametrize("failures", [[404], 4 * ["cut short"]])
def test_a_lasting_failure_names_the_file_and_leaves_none(fetch, server, tmp_path, failures):
    address, answers = server
    answers += [*failures, 200]
    with pytest.raises(SystemExit, match=r"file\.tsv could not be fetched"):
        fetch.download(address, "file.tsv", tmp_path)
    assert answers == [200] and not (tmp_path / "file.tsv").exists()
