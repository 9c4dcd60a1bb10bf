"""Give a server's refusal its name. Its own words are never shown: they may echo a credential."""

import re
import time
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz

from keylessfs.backends.base import BackendError, Full, Missing, Transient
from keylessfs.backends.s3.address import is_region
from keylessfs.backends.s3.replies import parse
from keylessfs.backends.s3.wire import Reply

_FULL = {"QuotaExceeded", "XMinioStorageFull", "XMinioAdminBucketQuotaExceeded"}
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
}
_SKEW_ALLOWED = 15 * 60


@dataclass(frozen=True, slots=True)
class Refusal:
    status: int
    code: str
    region: str | None = None
    """Where the server says that the bucket is."""
    skew: float = 0.0
    over_cap: bool = False

    def explain(self, url: str, region: str, source: str) -> BackendError:
        """`region` is the one that was used, and `source` says where the credentials are from."""
        code, status = self.code, self.status
        if status == 404 and code == "NoSuchKey":
            return Missing(f"{url}: no such object")
        if code == "NoSuchBucket":
            return BackendError(f"{url}: no such bucket; create it, or check the endpoint")
        if code in _FULL or status == 507 or self.over_cap:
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
            return BackendError(f"{url}: access denied ({source})")
        return BackendError(f"{url}: the server refused ({self._summary()})")

    def _summary(self) -> str:
        return f"HTTP {self.status} {self.code}".rstrip()


def refusal(reply: Reply) -> Refusal:
    root = parse(reply.body, "Error")
    fields = {} if root is None else {child.tag: child.text or "" for child in root}
    region = reply.headers.get("x-amz-bucket-region") or fields.get("Region", "")
    return Refusal(
        reply.status,
        clean_code(fields.get("Code", "")),
        region=region if is_region(region) and reply.status in (301, 307, 400) else None,
        skew=_skew(reply.headers.get("Date", "")),
        # Backblaze reports a full account as a denial.
        over_cap="storage cap exceeded" in fields.get("Message", "").lower(),
    )


def clean_code(code: str) -> str:
    return code if re.fullmatch(r"[A-Z][A-Za-z0-9]{1,47}", code) and not code.isupper() else ""


def _skew(date: str) -> float:
    try:
        parts = parsedate_tz(date)
        return abs(time.time() - mktime_tz(parts)) if parts else 0.0
    except (ValueError, OverflowError):
        return 0.0
