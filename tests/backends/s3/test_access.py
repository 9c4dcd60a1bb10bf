"""Credentials, addresses and TLS."""

import datetime
import ipaddress
import json
import logging
import ssl
import traceback
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from keylessfs.backends import BackendError, Location, Transient, prove
from keylessfs.backends.s3.address import Address, resolve
from tests.s3.proxy import Proxy
from tests.s3.server import ACCESS_KEY, SECRET_KEY

CHAIN = {"access_key_env": None, "secret_key_env": None}
KEYS = f"aws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {SECRET_KEY}\n"


def write_config(text):
    (Path.home() / ".aws").mkdir()
    (Path.home() / ".aws/config").write_text(text)


async def failure(backend):
    """All that a traceback would show of a lasting failure."""
    with pytest.raises(BackendError) as caught:
        await backend.put("data/a", b"x")
    assert not isinstance(caught.value, Transient)
    return "".join(traceback.format_exception(caught.value))


async def test_a_profile_wins_over_the_standard_variables(open_bucket, monkeypatch):
    write_config(f"[profile offsite]\n{KEYS}")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "another")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "another")
    by_profile, by_chain = open_bucket(profile="offsite", **CHAIN), open_bucket(**CHAIN)
    await prove(by_profile)
    assert "unknown access key (the standard credential chain)" in await failure(by_chain)
    assert await by_profile.account() == await open_bucket().account() != await by_chain.account()
    assert ACCESS_KEY not in await by_profile.account()


async def test_a_wrong_secret_is_named_after_one_request(open_bucket, proxy, monkeypatch):
    monkeypatch.setenv("LOOPBACK_SECRET_KEY", "mistyped")
    assert "wrong secret key" in await failure(open_bucket())
    assert len(proxy.requests()) == 1


@pytest.mark.parametrize(
    ("config", "settings", "message"),
    [
        ("", CHAIN, "no credentials found"),
        ("", {**CHAIN, "profile": "gone"}, 'no profile "gone"'),
        ("", {"secret_key_env": "NOT_SET"}, "the variable NOT_SET is not set"),
        ("", {"secret_key_env": SECRET_KEY}, "secret_key_env names is not set"),
        ("", {"secret_key_env": None}, "secret_key_env is missing"),
        ("", {"endpoint": f"http://me:{SECRET_KEY}@127.0.0.1"}, "no user or password"),
        ("", {"endpoint": "127.0.0.1:9"}, "must be https://host"),
        ("", {"prefix": "../other"}, "the url must be"),
        (f"[default]\n{SECRET_KEY}\n", CHAIN, "cannot parse"),
        (
            f"[default]\ncredential_process = sh -c 'echo {SECRET_KEY} >&2; false'\n",
            CHAIN,
            "cannot get credentials",
        ),
        (
            "[default]\nrole_arn = a\nsource_profile = b\n"
            "[profile b]\nrole_arn = c\ncredential_source = EcsContainer\n",
            CHAIN,
            "set instance_metadata = true",
        ),
    ],
)
async def test_a_bad_setting_is_named_but_no_secret(open_bucket, proxy, config, settings, message):
    write_config(config)
    shown = await failure(open_bucket(**settings))
    assert message in shown.splitlines()[-1]
    assert SECRET_KEY not in shown
    assert proxy.requests() == []


async def test_no_credential_reaches_a_log_or_a_message(open_bucket, proxy, monkeypatch, caplog):
    secrets = {
        "ACCESS_KEY_ID": ACCESS_KEY,
        "SECRET_ACCESS_KEY": SECRET_KEY,
        "SESSION_TOKEN": "t/0k",
    }
    for name, value in secrets.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    caplog.set_level(logging.DEBUG)
    proxy.fail(400, body=f"<Error><Code>t/0k</Code><Message>{ACCESS_KEY}</Message></Error>")
    backend = open_bucket(**CHAIN)
    shown = await failure(backend) + repr(vars(backend.backend)) + caplog.text
    assert caplog.text
    assert [secret for secret in secrets.values() if secret in shown] == []


async def test_a_metadata_service_is_asked_only_on_request(open_bucket, server, monkeypatch):
    keys = {"AccessKeyId": ACCESS_KEY, "SecretAccessKey": SECRET_KEY, "Token": "token"}
    with Proxy(server.port) as service:
        service.fail(200, body=json.dumps({**keys, "Expiration": "2999-01-01T00:00:00Z"}))
        monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", service.endpoint + "/keys")
        assert "no credentials found" in await failure(open_bucket(**CHAIN))
        assert service.requests() == []
        assert await open_bucket(instance_metadata=True, **CHAIN).account()
        assert [request.target for request in service.requests()] == ["/keys"]


def certificate(folder, address):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    hosts = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(address))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    signed = builder.add_extension(hosts, critical=False).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    (folder / "ca").write_bytes(signed.public_bytes(pem))
    (folder / "key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "ca", folder / "key")
    return context


async def test_tls_is_verified(open_bucket, server, tmp_path):
    trusting = {"ca_file": str(tmp_path / "ca")}
    with Proxy(server.port, tls=certificate(tmp_path, "127.0.0.1")) as proxy:
        assert "is not trusted" in await failure(open_bucket(endpoint=proxy.endpoint))
        absent = open_bucket(endpoint=proxy.endpoint, ca_file=str(tmp_path / "absent"))
        assert "cannot load ca_file" in await failure(absent)
        assert proxy.requests() == []
        await prove(open_bucket(endpoint=proxy.endpoint, **trusting))
    with Proxy(server.port, tls=certificate(tmp_path, "127.0.0.2")) as proxy:
        assert "mismatch" in await failure(open_bucket(endpoint=proxy.endpoint, **trusting))
    assert "TLS with" in await failure(open_bucket(endpoint=f"https://127.0.0.1:{server.port}"))


@pytest.mark.parametrize(
    ("url", "settings", "expected"),
    [
        ("s3://vault/x", {}, ("vault.s3.eu-west-3.amazonaws.com", "", "eu-west-3")),
        ("s3://a.b", {"region": "us-east-2"}, ("s3.us-east-2.amazonaws.com", "/a.b", "us-east-2")),
        ("s3://b", {"endpoint": "https://s3.example:443/"}, ("s3.example", "/b", "us-east-1")),
        (
            "s3://b",
            {"endpoint": "https://s3.us-west-004.example"},
            ("s3.us-west-004.example", "/b", "us-west-004"),
        ),
    ],
)
def test_the_ambient_region_is_only_for_the_ambient_endpoint(monkeypatch, url, settings, expected):
    monkeypatch.setenv("AWS_REGION", "eu-west-3")
    assert resolve(Location(url, "any", **settings), {}) == Address("https", *expected)


def test_a_named_profile_brings_its_endpoint_and_region():
    profile = {"endpoint_url": "http://nas.example:9000", "region": "home"}
    address = resolve(Location("s3://b", "any", profile="nas"), profile)
    assert address == Address("http", "nas.example:9000", "/b", "home")
    assert address.is_exposed
