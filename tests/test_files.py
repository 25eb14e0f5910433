"""Writing files, and ending on a signal."""

import errno
import os
import signal
import subprocess
import sys

import pytest

from geostanpy._files import check_writable, replacing
from geostanpy._runtime import held_signals, orderly_termination

on_posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


def test_checking_a_folder_leaves_nothing(tmp_path):
    assert check_writable(tmp_path / "new" / "año", "output") == tmp_path / "new" / "año"
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    for folder, cause in [
        ("file", "not a folder"),
        ("file/below", "not a folder"),
        ("a/" + "x" * 300, "xxx"),
    ]:
        with pytest.raises(ValueError, match=f"{cause}.*`output`"):
            check_writable(tmp_path / folder, "output")
    with pytest.raises(ValueError, match="must be the path of a folder"):
        check_writable(True, "output")
    assert os.listdir(tmp_path) == ["file"]


@on_posix
def test_a_failed_write_names_the_file_and_keeps_the_old_one(tmp_path):
    import resource

    (target := tmp_path / "fit.gsfit").write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(OSError) as failure, replacing(target) as partial:
            partial.write_bytes(bytes(1000))
        with pytest.raises(ValueError, match="Cannot write in"):
            check_writable(tmp_path, "output")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (failure.value.errno, failure.value.filename) == (errno.EFBIG, str(target))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_only_errors_of_the_write_are_restated(tmp_path):
    with (
        pytest.raises(OSError, match=r"Cannot write.*open areas.gpkg"),
        replacing(tmp_path / "areas.gpkg") as file,
    ):
        raise RuntimeError(f"GDAL cannot open {file.name}")
    with pytest.raises(FileNotFoundError, match="absent"), replacing(tmp_path / "copy"):
        (tmp_path / "absent").read_text()


def test_a_held_signal_arrives_afterwards():
    with pytest.raises(KeyboardInterrupt), held_signals() as waiting:
        signal.raise_signal(signal.SIGINT)
        waiting.append(signal.SIGINT)  # reached
    assert len(waiting) == 2


def test_a_programs_own_handler_is_left_alone():
    seen = []
    before = signal.signal(signal.SIGTERM, lambda *_: seen.append(1))
    try:
        with orderly_termination():
            signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert seen == [1]


@on_posix
def test_sigterm_during_a_write_leaves_no_half_file(tmp_path):
    script = """
import signal, sys
from geostanpy._files import replacing
with replacing(sys.argv[1]) as partial:
    partial.write_text("half")
    signal.raise_signal(signal.SIGTERM)
"""
    ended = subprocess.run([sys.executable, "-c", script, tmp_path / "fit"], capture_output=True)
    assert (ended.returncode, ended.stderr, os.listdir(tmp_path)) == (-signal.SIGTERM, b"", [])
