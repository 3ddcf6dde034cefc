"""What happens to a file that stands where an output is to go."""

import hashlib
import os
from pathlib import Path

import pytest

from reconstruction import InputError
from reconstruction.files.atomic import write_text
from simulator import load_setup

pytestmark = pytest.mark.filterwarnings("ignore:Kept the old")


@pytest.fixture(autouse=True)
def _fresh_receipts(in_tmp, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))


def texts():
    return {path.name: path.read_text() for path in Path().iterdir()}


def test_an_edit_is_kept_even_if_size_and_time_are_unchanged():
    load_setup("paper-4").save(path := Path("a.toml"))
    status, edited = path.stat(), path.read_text().replace("0", "1")
    path.write_text(edited)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.warns(UserWarning, match=r"a\.toml as a\.kept-1\.toml"):
        load_setup("paper-8").save(path)
    assert texts()["a.kept-1.toml"] == edited


def test_a_kept_file_takes_a_free_name():
    Path("a.csv").write_text("lab")
    Path("a.kept-1.csv").write_text("older")
    write_text("a.csv", "new")
    assert texts() == {"a.csv": "new", "a.kept-1.csv": "older", "a.kept-2.csv": "lab"}


def test_the_same_bytes_need_no_copy_and_stay_the_labs():
    Path("a.csv").write_text("lab")
    write_text("a.csv", "lab")
    assert texts() == {"a.csv": "lab"}
    write_text("a.csv", "new")
    assert texts() == {"a.csv": "new", "a.kept-1.csv": "lab"}


@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_nothing_is_written_through_a_link(link):
    Path("lab.csv").write_text("lab")
    link(Path("a.csv"), "lab.csv")
    write_text("a.csv", "new")
    assert texts() == {"a.csv": "new", "a.kept-1.csv": "lab", "lab.csv": "lab"}


def test_a_link_to_an_absent_disk_is_kept():
    Path("a.csv").symlink_to("absent/lab.csv")
    write_text("a.csv", "new")
    assert Path("a.kept-1.csv").readlink() == Path("absent/lab.csv")


@pytest.mark.parametrize("step", [".csv", ".partial"])
@pytest.mark.parametrize("fault", [OSError, KeyboardInterrupt])
def test_a_failed_renaming_leaves_the_old_file_where_it_was(monkeypatch, step, fault):
    def replace(path, target, rename=Path.replace):
        if path.suffix == step and "kept" not in path.name:
            raise fault
        return rename(path, target)

    Path("a.csv").write_text("lab")
    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises((InputError, KeyboardInterrupt)):
        write_text("a.csv", "new")
    assert texts() == {"a.csv": "lab"}


def test_without_a_place_for_receipts_everything_is_kept(monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", __file__)
    write_text("a.csv", "first")
    write_text("a.csv", "second")
    assert texts() == {"a.csv": "second", "a.kept-1.csv": "first"}


def receipts():
    return list(Path(os.environ["XDG_STATE_HOME"], "tmdbench", "receipts").iterdir())


def let_days_pass(days):
    for path in Path(os.environ["XDG_STATE_HOME"]).rglob("*"):
        os.utime(path, (then := path.stat().st_mtime - days * 86_400, then))


def test_the_receipts_of_deleted_files_are_pruned():
    for name in "abc":
        write_text(name, "first")
    Path("b").unlink()
    let_days_pass(1000)
    write_text("c", "second")
    write_text("a", "second")
    assert (len(receipts()), texts()) == (2, {"a": "second", "c": "second"})


@pytest.mark.parametrize(("days", "files"), [(300, 2), (400, 3)])
def test_a_receipt_of_the_first_version_holds_for_a_year(days, files):
    write_text("a", "first")
    receipts()[0].write_bytes(hashlib.sha256(b"first").digest())
    let_days_pass(days)
    write_text("b", "other")
    write_text("a", "second")
    assert len(texts()) == files
