"""Credentials, addresses and TLS."""

import base64
import datetime
import ipaddress
import json
import logging
import socket
import ssl
import traceback
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import pytest
import trio
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from keylessfs.backends import BackendError, Location, Transient, connect, prove
from keylessfs.backends.s3.address import Address, resolve
from keylessfs.backends.s3.profile import Profile
from tests.backends.s3.test_traffic import serving
from tests.s3.proxy import Proxy
from tests.s3.rclone import RcloneServer
from tests.s3.server import ACCESS_KEY, SECRET_KEY

CHAIN = {"access_key_env": None, "secret_key_env": None}
KEYS = f"aws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {SECRET_KEY}\n"


def write_config(text):
    (Path.home() / ".aws").mkdir()
    (Path.home() / ".aws/config").write_text(text)


def address_of(url="s3://vault", **settings):
    """Sends no request."""
    location = Location(url, "any", **settings)
    return resolve(location, Profile(location))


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
        ("", {"addressing": "virtual"}, "needs an endpoint with a host name"),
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
    numeric = address[0].isdigit()
    host = x509.IPAddress(ipaddress.ip_address(address)) if numeric else x509.DNSName(address)
    hosts = x509.SubjectAlternativeName([host])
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
    assert address_of(url, **settings) == Address("https", *expected)


def test_a_named_profile_brings_its_endpoint_and_region():
    write_config("[profile nas]\nendpoint_url = http://nas.example:9000\nregion = home\n")
    address = address_of("s3://b", profile="nas")
    assert address == Address("http", "nas.example:9000", "/b", "home")
    assert address.is_exposed


def services(name, endpoint):
    return f"services = {name}\n[services {name}]\ns3 =\n  endpoint_url = {endpoint}\n"


async def test_an_endpoint_under_services_is_used(open_bucket, proxy):
    write_config(f"[profile nas]\n{KEYS}{services('home', proxy.endpoint)}")
    # Looked at first, so that a mistake sends nothing to the default endpoint.
    assert address_of(profile="nas").host == f"127.0.0.1:{proxy.port}"
    await prove(open_bucket(profile="nas", endpoint=None, **CHAIN))
    assert proxy.requests()


def test_the_key_then_the_named_profile_then_the_variables_give_the_endpoint(monkeypatch):
    write_config(
        f"[default]\nendpoint_url = https://unused.example\n{services('a', 'https://default.example')}"
        f"[profile named]\n{services('b', 'https://named.example')}[profile bare]\n"
    )
    assert address_of().host == "default.example"
    for variable, host in [("", "any.example"), ("_S3", "s3.example")]:
        monkeypatch.setenv(f"AWS_ENDPOINT_URL{variable}", f"https://{host}")
        assert address_of().host == address_of(profile="bare").host == host
    assert address_of(profile="named").host == "named.example"
    assert address_of(profile="named", endpoint="https://key.example").host == "key.example"


@pytest.mark.parametrize("section", ["", "[services home]\ns3 = https://nas.example\n"])
def test_a_broken_services_section_does_not_lead_to_amazon(section):
    write_config(f"[profile nas]\nservices = home\n{section}")
    with pytest.raises(BackendError, match=r"no usable \[services home\]"):
        address_of(profile="nas")


@pytest.mark.parametrize(
    ("settings", "host", "path"),
    [
        ({"endpoint": "https://oss.example"}, "oss.example", "/vault"),
        ({"endpoint": "https://oss.example", "addressing": "virtual"}, "vault.oss.example", ""),
        ({"endpoint": "https://oss.example", "profile": "oss"}, "vault.oss.example", ""),
        (
            {"endpoint": "https://oss.example", "profile": "oss", "addressing": "path"},
            "oss.example",
            "/vault",
        ),
        ({"addressing": "path"}, "s3.us-east-1.amazonaws.com", "/vault"),
        ({"region": "cn-north-1"}, "vault.s3.cn-north-1.amazonaws.com.cn", ""),
    ],
)
def test_addressing_says_where_the_bucket_is_named(settings, host, path):
    virtual = "s3 =\n  addressing_style = virtual\n"
    write_config(f"[default]\n{virtual}[profile oss]\n{virtual}")
    address = address_of(**settings)
    assert (address.host, address.path) == (host, path)


async def test_a_store_that_takes_only_virtual_hosts_works_with_addressing(tmp_path, monkeypatch):
    look_up = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest: look_up("127.0.0.1", *rest))
    with RcloneServer(tmp_path, virtual=True) as server:
        place = partial(server.location, "vault", "x", endpoint=f"http://s3.test:{server.port}")
        with closing(connect(place())) as backend, pytest.raises(BackendError, match="addressing"):
            await prove(backend)
        with closing(connect(place(addressing="virtual"))) as backend:
            await prove(backend)
            await backend.put("data/a", b"share")
    assert (tmp_path / "data/vault/x/data/a").read_bytes() == b"share"


@pytest.mark.parametrize("code", ["SecondLevelDomainForbidden", "PathStyleDomainForbidden"])
async def test_a_provider_that_refuses_paths_gets_addressing_named(open_bucket, proxy, code):
    proxy.fail(403, code)
    assert 'set addressing = "virtual"' in await failure(open_bucket())


async def test_https_goes_through_the_proxy_of_the_environment(
    open_bucket, server, tmp_path, monkeypatch
):
    heads = []

    async def copy(source, sink):
        with suppress(trio.BrokenResourceError):
            async for piece in source:
                await sink.send_all(piece)

    async def tunnel(client):
        heads.append(await client.receive_some())
        async with await trio.open_tcp_stream("127.0.0.1", secure.port) as far:
            await client.send_all(b"HTTP/1.1 200 OK\r\n\r\n")
            async with trio.open_nursery() as nursery:
                nursery.start_soon(copy, client, far)
                nursery.start_soon(copy, far, client)

    look_up = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest: look_up("127.0.0.1", *rest))
    with Proxy(server.port, tls=certificate(tmp_path, "s3.test")) as secure:
        async with serving(tunnel) as endpoint:
            monkeypatch.setenv("HTTPS_PROXY", endpoint.replace("//", "//me:p%40ss@"))
            await prove(open_bucket(endpoint="https://s3.test", ca_file=str(tmp_path / "ca")))
    [head] = heads
    assert head.startswith(b"CONNECT s3.test:443 ")
    assert base64.b64encode(b"me:p@ss") in head
