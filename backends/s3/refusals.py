"""Give a server's refusal its name. Its own words are never shown: they may echo a credential."""

import re
import time
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz

from keylessfs.backends.base import BackendError, Denied, Full, Missing, Transient
from keylessfs.backends.s3.address import is_region
from keylessfs.backends.s3.replies import parse
from keylessfs.backends.s3.wire import Reply

ABSENT = {"NoSuchKey", "NoSuchVersion"}

_FULL = {"QuotaExceeded", "XMinioStorageFull", "XMinioAdminBucketQuotaExceeded"}
# Garage and Backblaze report a full bucket as a denial, and only their words tell the two apart.
_says_full = re.compile(
    r"quota (is |has been |was )?(reached|exceeded)|exceed\w* [\w ]{0,30}quota|storage cap exceeded"
).search
_VIRTUAL_ONLY = {"PathStyleDomainForbidden", "SecondLevelDomainForbidden"}
_PASSING = {
    "BadDigest",
    "IncompleteBody",
    "InternalError",
    "OperationAborted",
    "RequestTimeout",
    "ServiceUnavailable",
    "SlowDown",
    "XAmzContentSHA256Mismatch",
}
_WRONG_REGION = {
    "AuthorizationHeaderMalformed",
    "IllegalLocationConstraintException",
    "InvalidRegion",
    "InvalidRegionName",
    "PermanentRedirect",
}
_WRONG_KEY = {
    "ExpiredToken": "the credentials have expired",
    "InvalidAccessKeyId": "unknown access key",
    "InvalidSecurity": "the credentials are not valid",
    "InvalidToken": "the session token is not valid",
    "SignatureDoesNotMatch": "wrong secret key",
    "TokenRefreshRequired": "the credentials have expired",
}
_SKEW_ALLOWED = 15 * 60


@dataclass(frozen=True, slots=True)
class Refusal:
    status: int
    code: str
    region: str | None = None
    """Where the server says that the bucket is."""
    skew: float = 0.0
    says_full: bool = False

    @property
    def blames_key(self) -> bool:
        return self.code in _WRONG_KEY or self.status == 401

    @property
    def is_denial(self) -> bool:
        """Whether other credentials might fare better."""
        return self.blames_key or self.status == 403

    def explain(self, url: str, region: str, source: str) -> BackendError:
        """`region` is the one that was used, and `source` says where the credentials are from."""
        code, status = self.code, self.status
        if status == 404 and code in ABSENT:
            return Missing(f"{url}: no such object")
        if code == "NoSuchBucket":
            return BackendError(
                f"{url}: no such bucket; create it, or check endpoint and addressing"
            )
        if code in _VIRTUAL_ONLY:
            return BackendError(
                f'{url}: the provider wants the bucket in the host name; set addressing = "virtual"'
            )
        if code in _FULL or status == 507 or self.says_full:
            return Full(f"{url}: no space left in the bucket or its quota")
        if code in _PASSING or status in (408, 429) or (status >= 500 and status != 501):
            return Transient(f"{url}: the server is busy or failing ({self._summary()})")
        if code == "RequestTimeTooSkewed" or (status == 403 and self.skew > _SKEW_ALLOWED):
            return BackendError(f"{url}: this machine's clock and the server's differ; set it")
        if self.region not in (None, region):
            return BackendError(f'{url}: wrong region "{region}"; set region = "{self.region}"')
        if code in _WRONG_REGION or 300 <= status < 400:
            return BackendError(f'{url}: wrong region "{region}" or endpoint ({self._summary()})')
        if code in _WRONG_KEY:
            return BackendError(f"{url}: {_WRONG_KEY[code]} ({source})")
        if code == "InvalidObjectState":
            return BackendError(f"{url}: an object is archived; restore it at the provider")
        if status in (401, 403) or code == "AccessDenied":
            return Denied(f"{url}: access denied ({source})")
        return BackendError(f"{url}: the server refused ({self._summary()})")

    def _summary(self) -> str:
        return f"HTTP {self.status} {self.code}".rstrip()


def refusal(reply: Reply, method: str) -> Refusal:
    root = parse(reply.body, "Error")
    fields = {} if root is None else {child.tag: child.text or "" for child in root}
    region = reply.headers.get("x-amz-bucket-region") or fields.get("Region", "")
    return Refusal(
        reply.status,
        clean_code(fields.get("Code", "")),
        region=region if is_region(region) and reply.status in (301, 307, 400) else None,
        skew=_skew(reply.headers.get("Date", "")),
        # A quota of requests or downloads is worded alike, but has another status or method.
        says_full=(method, reply.status) == ("PUT", 403)
        and bool(_says_full(fields.get("Message", "").lower())),
    )


def clean_code(code: str) -> str:
    return code if re.fullmatch(r"[A-Z][A-Za-z0-9]{1,47}", code) and not code.isupper() else ""


def _skew(date: str) -> float:
    try:
        parts = parsedate_tz(date)
        return abs(time.time() - mktime_tz(parts)) if parts else 0.0
    except (ValueError, OverflowError):
        return 0.0
