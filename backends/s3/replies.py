"""Read what a server sent, trusting none of it. A reply that makes no sense is never absence."""

import re
from urllib.parse import unquote, unquote_plus
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from keylessfs.backends.base import BackendError, Transient
from keylessfs.backends.names import PAGE, is_word
from keylessfs.backends.paged import Page
from keylessfs.backends.s3.wire import Reply

_match_range = re.compile(r"bytes (\d{1,19})-(\d{1,19})/(\d{1,19})").fullmatch


def parse(body: bytes, tag: str) -> Element | None:
    """The document with its namespaces stripped, if it is whole and its root is `tag`."""
    text = body.decode(errors="replace").lstrip()
    # S3 declares no entities, and a hostile server could fill the memory with them.
    if "<!DOCTYPE" in text or "\0" in text:
        return None
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError:
        return None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root if root.tag == tag else None


def document(reply: Reply, tag: str) -> Element:
    root = parse(reply.body, tag)
    if root is None:
        raise Transient("the reply is cut short or is not S3's; check the endpoint")
    return root


def content(reply: Reply, offset: int, length: int) -> tuple[bytes, int]:
    """The bytes of a ranged read, and the size of the whole object."""
    # `rclone serve s3` sends a range with the status of a whole object.
    if reply.status == 206 or (reply.status == 200 and "Content-Range" in reply.headers):
        match = _match_range(reply.headers.get("Content-Range", ""))
        if match is None:
            raise BackendError("the server does not say which range it sent")
        first, last, size = map(int, match.groups())
        if (first, last + 1) == (offset, min(offset + length, size)):
            if len(reply.body) != last + 1 - first:
                raise Transient("the reply is cut short")
            return reply.body, size
        if (first, last + 1, reply.headers.get("Content-Length")) != (0, size, str(size)):
            raise BackendError("the server sent another range than was asked for")
    # HTTP lets a server ignore the range and send everything.
    declared = reply.headers.get("Content-Length", "")
    if reply.status not in (200, 206) or not re.fullmatch(r"[0-9]{1,19}", declared):
        raise BackendError("the server does not say how long the object is")
    return reply.body[offset : offset + length], int(declared)


def listing(reply: Reply, prefix: str, folder: str, token: str | None) -> Page:
    root = document(reply, "ListBucketResult")
    keys = [entry.findtext("Key", "") for entry in root.iterfind("Contents")]
    if len(keys) > PAGE:
        raise BackendError("the server listed more objects than were asked for")
    leaves = [leaf_of(key, f"{prefix}{folder}/") for key in keys]
    names = [f"{folder}/{leaf}" for leaf in leaves if is_word(leaf)]
    if root.findtext("IsTruncated", "").lower() == "false":
        return Page(names, None)
    following = root.findtext("NextContinuationToken")
    if not following or following == token:
        raise BackendError("the server's listing stops before its end")
    return Page(names, following)


def leaf_of(key: str, start: str) -> str:
    # Stores differ in whether they quote keys when asked to, and in how they quote a space.
    for spelling in (unquote_plus(key), unquote(key), key):
        if spelling.startswith(start):
            return spelling.removeprefix(start)
    raise BackendError("the server listed an object outside the prefix")
