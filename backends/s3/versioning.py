"""Find out what a versioned bucket keeps of deleted objects. These calls block."""

from enum import Enum, auto
from xml.etree.ElementTree import Element

from keylessfs.backends.base import BackendError, Denied, Version, VersionPage
from keylessfs.backends.names import PAGE, is_word
from keylessfs.backends.s3 import replies
from keylessfs.backends.s3.client import Client
from keylessfs.backends.s3.refusals import Refusal
from keylessfs.backends.s3.transfer import Transfer
from keylessfs.backends.s3.wire import Request

_UNKNOWN_REQUEST = (405, 501)


class State(Enum):
    NEVER = auto()
    ENABLED = auto()
    SUSPENDED = auto()
    HIDDEN = auto()


CAUTIONS = {
    State.ENABLED: (
        "the bucket is versioned, so deleted shares stay readable and are billed; "
        "suspend versioning, or add a lifecycle rule that expires old versions"
    ),
    State.SUSPENDED: (
        "the bucket's versioning is suspended, so shares that were stored while it was on stay "
        "readable and are billed once deleted; add a lifecycle rule that expires old versions"
    ),
    State.HIDDEN: "cannot tell whether the bucket is versioned; allow s3:GetBucketVersioning",
}


def state(transfer: Transfer, client: Client) -> State:
    answer = client.ask(transfer, Request("GET", query={"versioning": ""}))
    if not isinstance(answer, Refusal):
        status = replies.document(answer, "VersioningConfiguration").findtext("Status", "")
        return {"Enabled": State.ENABLED, "Suspended": State.SUSPENDED}.get(status, State.NEVER)
    # A store that does not know the request keeps no versions.
    if answer.status in _UNKNOWN_REQUEST:
        return State.NEVER
    if isinstance(error := client.explain(answer), Denied):
        return State.HIDDEN
    raise error


def old_versions(
    transfer: Transfer, client: Client, prefix: str, folder: str, after: tuple[str, str] | None
) -> VersionPage:
    """Delete markers are left out: they hold nothing, and deleting one can revive its object."""
    known = state(transfer, client) if after is None else None
    if known is State.NEVER:
        return VersionPage()
    start = f"{prefix}{folder}/"
    query = {"versions": "", "prefix": start, "max-keys": str(PAGE), "encoding-type": "url"}
    if after is not None:
        query["key-marker"] = after[0]
        if after[1]:
            query["version-id-marker"] = after[1]
    answer = client.ask(transfer, Request("GET", query=query))
    if isinstance(answer, Refusal):
        if known is State.HIDDEN and answer.status in _UNKNOWN_REQUEST:
            return VersionPage()
        if isinstance(error := client.explain(answer), Denied):
            raise Denied(f"{error}; allow s3:GetBucketVersioning and s3:ListBucketVersions")
        raise error
    root = replies.document(answer, "ListVersionsResult")
    found = _noncurrent(root, start, folder)
    # A version's deletion is final, so one flag in one reply is too little to rest it on.
    present = _present(transfer, client, prefix, folder, {each.name for each in found})
    versions = [each for each in found if each.name not in present]
    return VersionPage(versions, _following(root, start, after))


def _noncurrent(root: Element, start: str, folder: str) -> list[Version]:
    found = []
    for entry in root.iterfind("Version"):
        leaf = replies.leaf_of(entry.findtext("Key", ""), start)
        if is_word(leaf) and entry.findtext("IsLatest", "").lower() != "true":
            if not (identifier := entry.findtext("VersionId")):
                raise BackendError("the server listed an old version without its id")
            found.append(Version(f"{folder}/{leaf}", identifier))
    return found


def _present(
    transfer: Transfer, client: Client, prefix: str, folder: str, names: set[str]
) -> set[str]:
    """Those of these names that the ordinary listing shows."""
    if not names:
        return set()
    query = {
        "list-type": "2",
        "prefix": f"{prefix}{folder}/",
        "start-after": prefix + min(names)[:-1],
        "max-keys": str(PAGE),
        "encoding-type": "url",
    }
    present: set[str] = set()
    while True:
        reply = client.require(transfer, Request("GET", query=query))
        page = replies.listing(reply, prefix, folder, query.get("continuation-token"))
        present |= names.intersection(page.names)
        if page.following is None or max(page.names, default="") >= max(names):
            return present
        query["continuation-token"] = page.following


def _following(root: Element, start: str, after: tuple[str, str] | None) -> tuple[str, str] | None:
    if root.findtext("IsTruncated", "").lower() == "false":
        return None
    if marker := root.findtext("NextKeyMarker"):
        key = start + replies.leaf_of(marker, start)
        # Resumed at a version with the id "null", Ceph skips the key's other versions. So list
        # the last key again from its start, unless that would make no headway.
        listed = (
            start + replies.leaf_of(each.text or "", start) for each in root.iterfind("*/Key")
        )
        whole = max((each for each in listed if each < key), default="")
        if whole and (after is None or whole >= after[0]):
            # Just past that key, since Ceph lists the marker's own key again.
            return f"{whole}!", ""
        if (following := (key, root.findtext("NextVersionIdMarker", ""))) != after:
            return following
    raise BackendError("the server's listing of versions stops before its end")
