"""Work out where a bucket's requests go, and which region signs them."""

import ipaddress
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, urlsplit

from keylessfs.backends.base import BackendError, Location
from keylessfs.backends.locations import bucket_and_prefix

is_region = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,62}").fullmatch

_is_bucket_name = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]*").fullmatch
_fits_in_host = re.compile(r"[a-z0-9-]{3,63}").fullmatch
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


def resolve(location: Location, profile: Mapping[str, Any], region: str | None = None) -> Address:
    """`profile` holds the AWS config's settings, and `region` is one that the server asked for."""
    bucket, prefix = bucket_and_prefix(location)
    if not _is_bucket_name(bucket) or {"", ".", ".."} & set(prefix.split("/")[:-1]):
        raise BackendError("the url must be s3://bucket/prefix, with no empty, . or .. part")
    named = profile if location.profile else {}
    endpoint = (
        location.endpoint
        or named.get("endpoint_url")
        or os.environ.get("AWS_ENDPOINT_URL_S3")
        or os.environ.get("AWS_ENDPOINT_URL")
        or profile.get("endpoint_url")
    )
    region = location.region or region or named.get("region")
    if not region and not location.endpoint:
        # The ambient region is for the ambient endpoint, and another provider would refuse it.
        region = (
            os.environ.get("AWS_REGION")
            or os.environ.get("AWS_DEFAULT_REGION")
            or profile.get("region")
        )
    if region and not is_region(region):
        raise BackendError(f"{region!r} is not the name of a region")
    if endpoint:
        return _at_endpoint(endpoint, bucket, region)
    return _at_amazon(bucket, region or "us-east-1")


def _at_amazon(bucket: str, region: str) -> Address:
    host = f"s3.{region}.amazonaws.com" + (".cn" if region.startswith("cn-") else "")
    # The wildcard certificate does not cover a name with dots.
    if _fits_in_host(bucket):
        return Address("https", f"{bucket}.{host}", "", region)
    return Address("https", host, f"/{bucket}", region)


def _at_endpoint(endpoint: str, bucket: str, region: str | None) -> Address:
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
    return Address(parts.scheme, host, quote(f"{parts.path.rstrip('/')}/{bucket}"), region)
