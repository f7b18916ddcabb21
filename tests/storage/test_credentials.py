"""Every form of credential in an address is masked, and nothing else is refused."""

import traceback

import pytest
from studies import write

from pipelines.cluster.start import is_exposed
from pipelines.study.planner import plan_study
from rarecore import InputError
from storage.credentials import redacted, refuse_credentials

NAMES = "pwd auth pass apiKey api_key X-Amz-Credential access_token sig jwt Authorization p%77d"


@pytest.mark.parametrize(
    "address",
    [
        "https://madeup@host/data.csv",
        "https://madeup:@host/data.csv",
        "git+https://madeup:x-oauth-basic@host/data",
        "s3://id:/madeup@bucket/x",
        "redis://:madeup@host",
        "https://me@example.org:a@madeup@host/x",
        "zip://x::https://madeup@host/x.zip",
        "folder/https:/madeup@host/data.csv",
        "https://host/x#access_token=madeup",
        "jdbc:sqlserver://host;user=me;password=madeup",
        "https://host/x?next=https%3A%2F%2Fhost%2F%3Fpwd%3Dmadeup",
        *(f"https://host/data.csv?a=1&{name}=madeup&b=2" for name in NAMES.split()),
    ],
)
def test_a_credential_is_masked_and_refused(address):
    assert "madeup" not in redacted(f"Cannot read {address} today")
    with pytest.raises(InputError, match="holds credentials") as refusal:
        refuse_credentials(address)
    assert "madeup" not in str(refusal.value)


@pytest.mark.parametrize(
    "address",
    [
        "https://example.org/loads?design=A&author=me&keyword=x&passengers=3",
        "https://example.org:8443/@me/data.csv",
        "sftp://me@host/data.zarr",
        "s3://bucket/crossing-2026-12-21T010000Z.zarr",
    ],
)
def test_an_address_without_one_is_left_alone(address):
    assert redacted(address) == address
    refuse_credentials(address)


@pytest.mark.parametrize(
    "rest", ["x?code=madeup", f"hooks/{'madeup12' * 3}", f"?t={'madeup12' * 3}"]
)
def test_what_may_be_one_is_masked_but_not_refused(rest):
    assert "madeup" not in redacted(f"https://host/{rest}")
    refuse_credentials(f"https://host/{rest}")


@pytest.mark.parametrize("error", ["ValueError", "rc.InputError"])
def test_an_error_that_quotes_a_password_alone_is_masked_with_its_causes(tmp_path, error):
    model = f"import rarecore as rc\ndef build(url): raise {error}(url[11:]) from OSError(url)"
    write(tmp_path / "model.py", model)
    text = "[model]\nuse = 'model.py:build'\nurl = 'https://me:quoted-alone@host/x'"
    with pytest.raises(InputError, match=r"\*\*\*@host") as refusal:
        plan_study(write(tmp_path / "study.toml", text))
    assert "quoted-alone" not in "".join(traceback.format_exception(refusal.value))


def test_a_scheduler_is_exposed_unless_it_has_tls_or_is_on_loopback():
    assert all(map(is_exposed, ["tcp://192.0.2.1:8786", "tcp://login.example.org:8786"]))
    assert not any(map(is_exposed, ["tls://192.0.2.1:8786", "tcp://127.0.0.1:1", "tcp://[::1]:1"]))
