import functools
import hashlib
import http.server
import socket
import threading

import pooch
import pytest

from jsdssim import datasets
from jsdssim.errors import DataUnavailableError, InputError

CONTENT = b"lat,lon,value\n1,2,3\n"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache, a made-up data set, and a host on loopback that refuses connections."""
    entry = datasets._Entry("folder", hashlib.sha256(CONTENT).hexdigest(), "A test")
    monkeypatch.setitem(datasets._FILES, "tiny.csv", entry)
    monkeypatch.delenv("JSDSSIM_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{closed.getsockname()[1]}")
        yield tmp_path / "cache"


@pytest.fixture
def served(cache, tmp_path, monkeypatch):
    """The path of the file that a server on loopback offers as the made-up data set."""
    (tmp_path / "site" / "folder").mkdir(parents=True)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
        yield tmp_path / "site" / "folder" / "tiny.csv"
        server.shutdown()


def test_downloads_once_and_mends_a_damaged_cache(cache, served):
    served.write_bytes(CONTENT)
    assert datasets.fetch("tiny.csv") == cache / "tiny.csv"
    (cache / "tiny.csv").write_bytes(b"damaged")
    assert datasets.fetch("tiny.csv").read_bytes() == CONTENT
    served.unlink()
    assert datasets.fetch("tiny.csv").read_bytes() == CONTENT


def test_a_wrong_checksum_leaves_no_file(cache, served):
    served.write_bytes(CONTENT + b"4,5,6\n")
    with pytest.raises(DataUnavailableError, match="checksum"):
        datasets.fetch("tiny.csv")
    assert not list(cache.iterdir())


@pytest.mark.parametrize("name", ["tiny.csv", "trace_small.npz"])
def test_without_a_network_says_which_file_to_put_where(cache, name):
    with pytest.raises(DataUnavailableError, match="JSDSSIM_DATA") as caught:
        datasets.fetch(name)
    assert str(cache / name) in str(caught.value)


def test_the_data_folder_is_checked_and_never_filled(cache, served, tmp_path, monkeypatch):
    served.write_bytes(CONTENT)
    monkeypatch.setenv("JSDSSIM_DATA", str(tmp_path))
    with pytest.raises(DataUnavailableError, match="is missing"):
        datasets.fetch("tiny.csv")
    (tmp_path / "tiny.csv").write_bytes(b"other")
    with pytest.raises(DataUnavailableError, match="SHA-256"):
        datasets.fetch("tiny.csv")
    (tmp_path / "tiny.csv").write_bytes(CONTENT)
    assert datasets.fetch("tiny.csv") == tmp_path / "tiny.csv"


def test_credits_and_unknown_names():
    assert "Kvas" in datasets.credit("GOCO06s_l20.gfc")
    with pytest.raises(InputError, match=r"IGRF14\.shc"):
        datasets.fetch("IGRF15.shc")
