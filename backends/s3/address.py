"""Work out where a bucket's requests go, and which region signs them."""

import ipaddress
import os
import re
from dataclasses import dataclass, replace
from functools import cache
from urllib.parse import quote, urlsplit

from botocore.endpoint_provider import EndpointProvider
from botocore.exceptions import EndpointResolutionError
from botocore.loaders import Loader

from keylessfs.backends.base import BackendError, Location
from keylessfs.backends.locations import bucket_and_prefix
from keylessfs.backends.s3.profile import Profile

is_region = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,62}").fullmatch

_is_bucket_name = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]*").fullmatch
_region_in_host = re.compile(r"s3[.-]([a-z]+(?:-[a-z]+)+-\d+)\.").match


@dataclass(frozen=True, slots=True)
class Address:
    scheme: str
    host: str
    """With its port, unless that is the scheme's own."""
    path: str
    """The bucket's path, quoted; empty if the host names the bucket."""
    region: str

    @property
    def is_loopback(self) -> bool:
        name = urlsplit(f"//{self.host}").hostname or ""
        try:
            return ipaddress.ip_address(name).is_loopback
        except ValueError:
            return name == "localhost"

    @property
    def is_exposed(self) -> bool:
        """Whether others on the network can read and alter what is sent."""
        return self.scheme == "http" and not self.is_loopback


def resolve(location: Location, profile: Profile, region: str | None = None) -> Address:
    """`region` is one that the server asked for."""
    bucket, prefix = bucket_and_prefix(location)
    if not _is_bucket_name(bucket) or {"", ".", ".."} & set(prefix.split("/")[:-1]):
        raise BackendError("the url must be s3://bucket/prefix, with no empty, . or .. part")
    endpoint = location.endpoint or profile.endpoint()
    region = location.region or region or (profile.region if location.profile else None)
    addressing = location.addressing or (profile.addressing if location.profile else None)
    if not location.endpoint:
        # The ambient settings are for the ambient endpoint, and another provider would refuse them.
        ambient = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        region = region or ambient or profile.region
        addressing = addressing or profile.addressing
    if region and not is_region(region):
        raise BackendError(f"{region!r} is not the name of a region")
    if not endpoint:
        address = _by_rules(bucket, region or "us-east-1", ForcePathStyle=addressing == "path")
    else:
        server = _server(endpoint, region)
        if addressing != "virtual":
            # The rules would take some names for Amazon's special buckets, and move them.
            return replace(server, path=f"{server.path}/{bucket}")
        url = f"{server.scheme}://{server.host}{server.path}"
        address = _by_rules(bucket, server.region, Endpoint=url)
    if location.addressing == "virtual" and not address.host.startswith(f"{bucket}."):
        raise BackendError(
            'addressing = "virtual" needs an endpoint with a host name, and a bucket name of '
            "3 to 63 lower-case letters, digits and hyphens; remove addressing"
        )
    return address


def _by_rules(bucket: str, region: str, **parameters: str | bool) -> Address:
    try:
        found = urlsplit(_rules().resolve_endpoint(Bucket=bucket, Region=region, **parameters).url)
    except EndpointResolutionError as error:
        raise BackendError(f"the bucket has no address ({error}); check url and region") from None
    return Address(found.scheme, found.netloc, found.path.rstrip("/"), region)


@cache
def _rules() -> EndpointProvider:
    """botocore's rules for S3's addresses, without the cost of a whole client for each backend."""
    loader = Loader()
    rules = loader.load_service_model("s3", "endpoint-rule-set-1")
    return EndpointProvider(rules, loader.load_data("partitions"))


def _server(endpoint: str, region: str | None) -> Address:
    # The endpoint is not quoted back, since it may hold a password.
    wrong = BackendError("the endpoint must be https://host[:port], with no user or password")
    try:
        parts = urlsplit(endpoint)
        port = parts.port
    except ValueError:
        raise wrong from None
    if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.netloc:
        raise wrong
    host = parts.netloc.lower()
    if parts.query or parts.fragment or not re.fullmatch(r"[a-z0-9._:\[\]-]+", host):
        raise wrong
    if port == (443 if parts.scheme == "https" else 80):
        host = host.rpartition(":")[0]
    if not region:
        region = match[1] if (match := _region_in_host(host)) else "us-east-1"
    return Address(parts.scheme, host, quote(parts.path.rstrip("/")), region)
