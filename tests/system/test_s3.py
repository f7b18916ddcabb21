"""Stores on a local S3 server, and the credentials that reach it."""

import fsspec
import numpy as np
import pytest
import s3fs
import xarray as xr
from damage import rarecore
from servers import Process
from simulator_study import CHECK, Study
from studies import SECRET, WALK_MODEL, WALK_STUDY, assert_same_bits, walk_study, write
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from pipelines import run_study
from rarecore import InputError
from storage import open_calls, open_store
from storage.credentials import redacted
from storage.location import Location


def stored_bytes(url):
    files, path = fsspec.url_to_fs(url, use_listings_cache=False)
    return files.cat(files.find(path))


def test_a_killed_study_on_s3_resumes_and_extends(tmp_path, s3):
    slow = WALK_MODEL.replace("x + rng", "__import__('time').sleep(0.005) or x + rng")
    study, url = walk_study(tmp_path, model=slow), f"{s3}/sweeps/walk.zarr"
    options = ("--out", url, "--no-prefect", "--workers", 0)
    files, path = fsspec.url_to_fs(url, use_listings_cache=False)
    with Process("rarecore", "run", study, *options, "--replicates", 3) as driver:
        driver.until(lambda: files.exists(f"{path}/estimate/c/0/0/0"))
        driver.kill()
    assert any(name.endswith(".lock") for name in files.find(path))
    assert run_study(study, url, workers=0, replicates=4).store == url
    run_study(study, tmp_path / "here", workers=0, replicates=4)
    assert_same_bits(url, tmp_path / "here")
    assert not any(".work" in name for name in files.find(path))
    assert rarecore("show", url)[1] == rarecore("show", tmp_path / "here")[1] != ""


@pytest.mark.parametrize("cache", ["filecache", "simplecache"])
def test_a_url_with_a_cache_reaches_the_bucket_and_reads_nothing_stale(s3, cache):
    cached, plain = Location(f"{cache}::{s3}/{cache}"), Location(f"{s3}/{cache}")
    assert cached.folder is None
    for text in (b"old", b"new"):
        plain.write("file", text)
        assert cached.read("file") == text
        stored = sync(cached.zarr_store().get("file", default_buffer_prototype()))
        assert stored.to_bytes() == text


def test_no_credential_reaches_the_store(tmp_path, s3):
    model = WALK_MODEL.replace("10):", "10, db=''):\n        assert threshold < 9, [db, SECRET]")
    model += "\n    SECRET = __import__('os').environ['AWS_SECRET_ACCESS_KEY']"
    text = WALK_STUDY.replace("[model]", "[model]\ndb = 'postgres://me:hunter22@db/x'")
    [line] = run_study(walk_study(tmp_path, text, model), f"{s3}/secret", workers=0).failures
    assert "['postgres://***@db/x', '***']" in line
    tree = xr.open_datatree(f"{s3}/secret", engine="zarr")
    everything = f"{tree.attrs}{tree['failure_message'].values}{stored_bytes(f'{s3}/secret')}"
    assert SECRET not in everything
    assert "hunter22" not in everything


def test_what_is_not_a_store_is_refused(tmp_path, s3):
    study = walk_study(tmp_path)
    fsspec.filesystem("s3").pipe_file(f"{s3}/mine/notes.txt", b"mine")
    places = {
        f"{s3}/mine": "something other than a rarecore store",
        f"{s3}/mine/notes.txt": "is a file",
        "s3://no-such-bucket/out": "Cannot write to s3://no-such-bucket/out",
        "nothing://out": "Check the URL",
        f"s3://key:{SECRET}@bucket/out": r"s3://\*\*\*@bucket/out holds credentials",
    }
    for out, message in places.items():
        with pytest.raises(InputError, match=message):
            run_study(study, out, workers=0)
    assert list(stored_bytes(f"{s3}/mine").values()) == [b"mine"]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3://AKIA:a/b+c@bucket/x", "s3://***@bucket/x"),
        ("https://h/x?sv=1&sig=abc&sp=r", "https://h/x?sv=1&***&sp=r"),
        ("https://h/x?X-Amz-Signature=abc", "https://h/x?***"),
        ("tcp://127.0.0.1:8786 and me@example.com", None),
        ("abfs://container@account.dfs.core.windows.net/x", None),
    ],
)
def test_credentials_in_urls_are_masked(text, shown):
    assert redacted(text) == (shown or text)


def test_a_read_is_one_request(s3, monkeypatch):
    location, calls, call = Location(f"{s3}/reads"), [], s3fs.S3FileSystem._call_s3
    location.write("there", b"data")

    def counted(self, method, *arguments, **options):
        calls.append(method)
        return call(self, method, *arguments, **options)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", counted)
    store = location.zarr_store(read_only=True)
    assert [location.read("there"), location.read("missing")] == [b"data", None]
    assert sync(store.get("there", default_buffer_prototype())).to_bytes() == b"data"
    assert calls == ["get_object"] * 3


@pytest.mark.filterwarnings("ignore:rarecore")
def test_a_failed_run_without_a_seed_keeps_its_calls(tmp_path, s3):
    study, out = Study(tmp_path, head="", model="pause = 0"), f"{s3}/journal"
    broken = write(tmp_path / "broken", "")
    [failure] = study.run(out).failures
    assert "no licence" in failure
    broken.unlink()
    assert not study.run(out).failures
    assert study.calls().total() == 80 + CHECK + 3  # The failed call was tried three times.
    calls = open_calls(out)
    assert np.array_equal(calls["call_score"], calls["call_input"][:, 0])
    assert (calls["call_score"] >= 1).mean() == open_store(out)["estimate"].item()
