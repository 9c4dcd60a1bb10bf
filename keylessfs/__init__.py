"""keylessfs: a filesystem whose whole state is the shares on n backends.

Programs get files through `fsspec.filesystem("keyless", config=...)`, and the schemes alone
through `scheme`. Whatever `__all__` does not list is internal.
"""

from typing import TYPE_CHECKING

from keylessfs.errors import Error
from keylessfs.errors import UsageError as _UsageError

if TYPE_CHECKING:
    from keylessfs.schemes.standalone import Sharing

__all__ = ["Error", "scheme"]
__version__ = "0.1.0"


def scheme(
    name: str,
    shares: int,
    threshold: int | None = None,
    *,
    key: bytes | None = None,
    public_key: bytes | None = None,
    allow_weak: bool = True,
    **options: str | int | bool,
) -> "Sharing":
    """A scheme with `encode(data) -> shares` and `decode(shares) -> data`.

    The threshold is a majority, or what the scheme's code dictates. With a `key` of 32 bytes,
    which sec, safe and svd take, the shares alone don't suffice. Raises `Error` for parameters
    that can't work, and for a scheme with weak secrecy if `allow_weak` is false.
    """
    # Imported here because numpy takes longer to load than most commands take to run.
    from keylessfs.schemes import create
    from keylessfs.schemes.standalone import Sharing

    if type(shares) is not int or not (threshold is None or type(threshold) is int):
        raise _UsageError(f"shares and threshold are whole numbers, not {shares!r}, {threshold!r}")
    if not all(isinstance(value, bytes | None) for value in (key, public_key)):
        raise _UsageError("a key must be bytes, such as os.urandom(32)")
    texts = {option: str(value).lower() for option, value in options.items()}
    chosen = create(name, shares, threshold, texts, key, public_key)
    if chosen.traits.weak and not allow_weak:
        raise _UsageError(f"this setting of {name} is weak. {chosen.traits.secrecy}")
    return Sharing(chosen, keyed=key is not None or public_key is not None)
