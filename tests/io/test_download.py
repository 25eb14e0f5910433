import functools
import hashlib
import http.server
import io
import shutil
import threading
import zipfile

import geopandas
import pytest
import support
from geopandas.testing import assert_geodataframe_equal

import geostanpy as gs
from geostanpy.io.download import cached_file

CONTENT = b"some data"
DIGEST = hashlib.sha256(CONTENT).hexdigest()


class Handler(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/cut":
            self.send_response(200)
            self.send_header("Content-Length", "1000")
            self.end_headers()
            self.wfile.write(b"PK")
        elif self.path != "/drop":
            super().do_GET()

    def log_message(self, *args):
        pass


@pytest.fixture
def site(tmp_path):
    (tmp_path / "site").mkdir()
    return tmp_path / "site"


@pytest.fixture(autouse=True)
def url(site, tmp_path, monkeypatch):
    """Serve `site` on the loopback interface, and point downloads and the cache away from the real ones."""
    server = http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=site))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    address = f"http://127.0.0.1:{server.server_port}"
    monkeypatch.setattr(gs.datasets, "_SOURCE", address)
    monkeypatch.setenv("GEOSTANPY_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("GEOSTANPY_DATA", raising=False)
    yield address
    server.shutdown()
    server.server_close()


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_built_in_maps():
    sids, columbus = gs.datasets.nc_sids(), gs.datasets.columbus()
    assert (len(sids), sids.SID74.sum(), sids.crs) == (100, 667, "EPSG:4267")
    assert (len(columbus), columbus.crs) == (49, None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["georgia", "sentencing"])
def test_geostan_maps_are_downloaded_once(name, site):
    shutil.copyfile(support.shared(f"data/{name}.rda"), site / f"{name}.rda")
    assert_geodataframe_equal(getattr(gs.datasets, name)(), support.shapes(name))
    (site / f"{name}.rda").unlink()
    assert_geodataframe_equal(getattr(gs.datasets, name)(), support.shapes(name))


def test_a_damaged_cache_is_replaced(site, url):
    (site / "x").write_bytes(CONTENT)
    cached_file("x", f"{url}/x", DIGEST).write_bytes(b"damaged")
    assert cached_file("x", f"{url}/x", DIGEST).read_bytes() == CONTENT


@pytest.mark.parametrize("path", ["absent", "cut", "drop", "wrong"])
def test_a_failed_download_says_what_to_do_and_caches_nothing(path, site, url, tmp_path):
    (site / "wrong").write_bytes(b"other data")
    with pytest.raises(OSError, match=f"Download {url}/{path} and save it as .*GEOSTANPY_DATA"):
        cached_file("x", f"{url}/{path}", DIGEST)
    assert not list((tmp_path / "cache" / "data").iterdir())


def test_a_folder_of_ones_own_is_read_instead(tmp_path, url, monkeypatch):
    monkeypatch.setenv("GEOSTANPY_DATA", str(tmp_path))
    with pytest.raises(ValueError, match=r"georgia\.rda does not exist"):
        gs.datasets.georgia()
    (tmp_path / "x").write_bytes(CONTENT)
    assert cached_file("x", f"{url}/x", DIGEST) == tmp_path / "x"
    with pytest.raises(ValueError, match="SHA-256"):
        cached_file("x", f"{url}/x", "0" * 64)
    assert (tmp_path / "x").read_bytes() == CONTENT


def test_get_shp_unpacks_a_map_and_keeps_other_files(site, url, tmp_path, capsys):
    gs.datasets.nc_sids().to_file(site / "nc.shp")
    (site / "map.zip").write_bytes(zipped({path.name: path.read_bytes() for path in site.iterdir()}))
    folder = tmp_path / "my maps" / "é"
    assert gs.get_shp(f"{url}/map.zip", folder) == folder
    assert str(folder / "nc.shp") in capsys.readouterr().out
    (folder / "notes.txt").write_text("mine")
    assert len(geopandas.read_file(gs.get_shp(f"{url}/map.zip", folder, quiet=True))) == 100
    assert capsys.readouterr() == ("", "")
    assert sorted(path.suffix for path in folder.iterdir()) == [
        ".cpg",
        ".dbf",
        ".prj",
        ".shp",
        ".shx",
        ".txt",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"<html>", "not a readable"),
        (zipped({"a": "first", "b": "second"}).replace(b"second", b"broken"), "not a readable"),
        (zipped({"a": "", "../outside": ""}), "outside `folder`"),
        (zipped({"a": "", "..\\outside": ""}), "outside `folder`"),
        (zipped({}), "empty"),
    ],
    ids=["page", "damaged", "parent", "windows parent", "empty"],
)
def test_a_bad_archive_leaves_nothing(content, message, site, url, tmp_path):
    (site / "map.zip").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        gs.get_shp(f"{url}/map.zip", tmp_path / "shape", quiet=True)
    assert list(tmp_path.iterdir()) == [site]


def test_get_shp_neither_follows_a_link_nor_keeps_half_a_download(site, url, tmp_path):
    (site / "map.zip").write_bytes(zipped({"a": "", "link/b": ""}))
    folder = tmp_path / "shape"
    folder.mkdir()
    (folder / "link").symlink_to(site)
    with pytest.raises(ValueError, match="in the way"):
        gs.get_shp(f"{url}/map.zip", folder, quiet=True)
    with pytest.raises(ConnectionError, match="download failed"):
        gs.get_shp(f"{url}/cut", folder, quiet=True)
    with pytest.raises(ValueError, match="http"):
        gs.get_shp("map.zip", folder)
    assert [path.name for path in (*folder.iterdir(), *site.iterdir())] == ["link", "map.zip"]
