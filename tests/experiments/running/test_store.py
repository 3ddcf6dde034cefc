"""Only real damage is a reason to delete a store. Root ignores permissions, so SQLite sets limits."""

import sqlite3
from contextlib import closing
from functools import partial

import pytest

from experiments.running.store import STORE_NAME, Store
from reconstruction import InputError


def read_only(connect, path, **options):
    return connect(f"{path.as_uri()}?mode=ro", uri=True, **options)


def not_permitted(connect, path, **options):
    return connect(path.parent, **options)  # fails just as a file that we may not open


def full(connect, path, **options):
    database = connect(path, **options)
    database.execute("PRAGMA max_page_count = 1")
    return database


@pytest.fixture
def folder(tmp_path):
    with closing(Store(tmp_path)) as store:
        store.put("finished", 7)
    return tmp_path


@pytest.mark.parametrize(
    ("limit", "advice"),
    [(read_only, "writable"), (not_permitted, "writable"), (full, "free space")],
)
def test_a_sound_store_that_cannot_be_written(folder, monkeypatch, limit, advice):
    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", partial(limit, sqlite3.connect))
        with pytest.raises(InputError) as refusal, closing(Store(folder)) as store:
            store.put("new", "x" * 100_000)
    message = str(refusal.value).replace(str(folder), "")
    assert advice in message
    assert "delete" not in message
    with closing(Store(folder)) as store:
        assert store.get("finished") == 7


def test_a_garbled_result_is_damage(folder):
    with closing(sqlite3.connect(folder / STORE_NAME, isolation_level=None)) as database:
        database.execute("UPDATE results SET result = '{'")
    with closing(Store(folder)) as store, pytest.raises(InputError, match="delete it"):
        store.get("finished")
