import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from wellspec import InputError, RunError
from wellspec._config.download import fetch

CONTENT = np.random.default_rng(0).bytes(400_000)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        behaviour = self.server.script.pop(0)
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if behaviour != "no ranges" else 0
        self.server.starts.append(start)
        body = {"html": b"<!DOCTYPE html><p>Log in", "empty": b"", "wrong": CONTENT[::-1]}.get(
            behaviour, CONTENT[start:]
        )
        self.send_response(behaviour if isinstance(behaviour, int) else 206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:150_000] if behaviour == "cut" else b"" if isinstance(behaviour, int) else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def served(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        (tmp_path / "set.toml").write_text(
            f'url = "http://127.0.0.1:{server.server_port}/"\nfile = "set.h5ad"\nbytes = {len(CONTENT)}\n'
            f'md5 = "{hashlib.md5(CONTENT).hexdigest()}"'
        )

        def get(*script, **options):
            server.script, server.starts = list(script), []
            return fetch(str(tmp_path / "set.toml"), folder=tmp_path / "data", **options).read_bytes(), server.starts

        yield get
        server.shutdown()


def test_a_broken_download_is_retried_from_where_it_stopped(served):
    content, starts = served(503, "cut", "whole")
    assert content == CONTENT
    assert starts[:2] == [0, 0] < starts[1:]
    assert served() == (CONTENT, [])


def test_a_later_fetch_resumes_even_if_the_server_starts_over(served, tmp_path):
    with pytest.raises(RunError, match="403"):
        served("cut", 403)
    assert not (tmp_path / "data/set.h5ad").exists()
    assert served("no ranges")[0] == CONTENT


@pytest.mark.parametrize(("behaviour", "message"), [("html", "web page"), ("empty", "empty"), ("wrong", "checksum")])
def test_a_wrong_reply_is_never_kept(served, tmp_path, behaviour, message):
    with pytest.raises(RunError, match=message):
        served(behaviour)
    assert not list(tmp_path.glob("data/set*"))


def test_a_users_copy_is_checked_and_used(served, tmp_path):
    (copy := tmp_path / "mine").write_bytes(CONTENT[:-1])
    with pytest.raises(InputError, match="399,999 bytes"):
        served(copy=copy)
    copy.write_bytes(CONTENT)
    assert served(copy=copy) == (CONTENT, [])
