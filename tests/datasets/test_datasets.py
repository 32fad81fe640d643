import dataclasses
import gzip
import http.server
import io
import threading
import zipfile
from unittest import mock

import numpy as np
import pytest

from ctw_jax import datasets
from ctw_jax.datasets import uci

METRO_CSV = (
    "holiday,temp,rain_1h,snow_1h,clouds_all,weather_main,traffic_volume\r\n"
    + "None,280,0,0,40,Clouds,5000\r\nLabor Day,290,0.5,0.1,0,Clear,900\r\n" * 24_102
).encode()


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(uci.METRO.member, gzip.compress(content))
    return buffer.getvalue()


@pytest.fixture
def serve(monkeypatch):
    """Points Metro's address at a loopback server, and returns the list of its requests."""
    reply, requests = {}, []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            failing = len(requests) <= reply["failures"]
            self.send_response(503 if failing else reply["status"])
            self.send_header("Content-Length", str(len(reply["body"]) + reply["missing"]))
            self.end_headers()
            self.wfile.write(reply["body"])

    def respond(body, status=200, missing=0, failures=0):
        reply.update(body=body, status=status, missing=missing, failures=failures)
        return requests

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/metro.zip"
        monkeypatch.setattr(uci, "METRO", dataclasses.replace(uci.METRO, url=url))
        monkeypatch.setattr("pooch.core.time", mock.Mock())  # It pauses before each new try.
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield respond
        server.shutdown()


def test_a_download_is_cached(serve, tmp_path, monkeypatch):
    monkeypatch.delenv("CTW_JAX_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    requests = serve(zipped(METRO_CSV))
    x, y = datasets.metro()
    np.testing.assert_array_equal(datasets.metro(tmp_path / "ctw_jax")[0], x)
    assert len(requests) == 1
    assert y[:2].tolist() == [5000, 900]
    assert x[0, 0] < 0 < x[1, 0]  # the holiday "None" is no holiday


@pytest.mark.parametrize(
    "reply",
    [
        {"body": b"gone", "status": 404},
        {"body": zipped(METRO_CSV)[:500], "missing": 100},
        {"body": zipped(METRO_CSV)[:500]},
        {"body": zipped(METRO_CSV[:5000])},
        {"body": zipped(METRO_CSV.replace(b"temp", b"heat"))},
    ],
    ids=["404", "cut off", "half a zip", "too few rows", "other columns"],
)
def test_a_failed_download_says_what_to_put_where_and_leaves_nothing(serve, tmp_path, reply):
    serve(**reply)
    with pytest.raises(datasets.DatasetError, match="could not be downloaded") as error:
        datasets.metro(tmp_path)
    assert f"put {uci.METRO.member} in {tmp_path}" in str(error.value)
    assert not list(tmp_path.iterdir())


def test_a_passing_server_error_is_outlasted(serve, tmp_path):
    requests = serve(zipped(METRO_CSV), failures=3)
    assert datasets.metro(tmp_path)[0].shape == (48_204, 7)
    assert len(requests) == 4


def test_a_lasting_server_error_is_named_after_four_tries(serve, tmp_path):
    requests = serve(b"", 500)
    with pytest.raises(datasets.DatasetError, match="500"):
        datasets.metro(tmp_path)
    assert len(requests) == 4


def test_files_in_the_folder_are_read_checked_and_left_alone(serve, tmp_path):
    requests = serve(b"", 404)
    with pytest.raises(datasets.DatasetError, match="was not found"):
        datasets.metro(tmp_path, download=False)
    (tmp_path / uci.METRO.member).write_bytes(gzip.compress(METRO_CSV))
    assert datasets.metro(tmp_path)[0].shape == (48_204, 7)
    (tmp_path / uci.METRO.name).write_bytes(METRO_CSV[:5000])
    with pytest.raises(datasets.DatasetError, match=r"is damaged: it has \d+ whole rows"):
        datasets.metro(tmp_path)
    assert (tmp_path / uci.METRO.name).read_bytes() == METRO_CSV[:5000]
    assert not requests


@pytest.mark.parametrize(("name", "rows"), [("metro", 48_204), ("beijing", 43_800)])
def test_the_real_files(data_dir, name, rows):
    x, y = getattr(datasets, name)(data_dir, download=False)
    assert (x.shape, y.shape, x.dtype, y.dtype) == ((rows, 7), (rows,), "float64", "float64")
    np.testing.assert_allclose(np.linalg.norm(x, axis=1), 1)
    assert np.isfinite(y).all()


def test_the_synthetic_source_is_seeded_and_follows_its_tree():
    source = datasets.tree_source(seed=1)
    np.testing.assert_array_equal(source.gradients, datasets.tree_source(seed=1).gradients)
    assert (source.symbols != datasets.tree_source(seed=2).symbols).any()
    text = "".join("+" if symbol > 0 else "-" for symbol in source.symbols)
    for suffix, chance in source.tree.items():
        after = [text[t] == "+" for t in range(3, len(text)) if text.endswith(suffix, 0, t)]
        assert np.mean(after) == pytest.approx(chance, abs=0.03)
