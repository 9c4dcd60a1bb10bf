"""What a backend offers: a flat store of immutable objects, trusted with nothing."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from keylessfs.backends.names import PAGE
from keylessfs.backends.throttle import Throttle
from keylessfs.errors import Error

Bytes = bytes | bytearray | memoryview


class BackendError(Error):
    """The backend did not do what was asked. The message is a short cause, with no secret."""


class Missing(BackendError):
    """The backend answered, and has no such object or folder."""


class Full(BackendError):
    """The backend has no room for the object."""


class Denied(BackendError):
    """This user may not use what is there. Nothing is known to be wrong with it."""


class Transient(BackendError):
    """The same request may well work in a moment."""


class Unreachable(BackendError):
    """Nothing answers there. Asking again at once is no use, but the line may come back."""


class Swapped(BackendError):
    """The location leads to other storage than the witness was seen on."""

    def __init__(self) -> None:
        super().__init__("its anchor has changed, so this may be another disk")


@dataclass(frozen=True, slots=True, repr=False)
class Witness:
    """A small object by which one storage is told from another that takes over its location."""

    name: str
    content: bytes | None
    """Its first `LENGTH` bytes, or None if the storage is known by lacking it."""

    LENGTH: ClassVar[int] = 16 << 10


@dataclass(frozen=True, slots=True)
class Location:
    """Where a backend is, and how to reach it: one `[[backend]]` of the config."""

    url: str
    """An absolute path, or an `s3://`, `sftp://` or `rclone:` URL, in normal form."""
    name: str
    mountpoint: bool = False
    timeout: float = 10.0
    read_last: bool = False
    endpoint: str | None = None
    region: str | None = None
    profile: str | None = None
    access_key_env: str | None = None
    secret_key_env: str | None = None
    ca_file: str | None = None
    instance_metadata: bool = False
    ssh_command: str | None = None
    addressing: str | None = None
    """`path` or `virtual`: whether a bucket is named in the path or in the host name."""


@dataclass(frozen=True, slots=True)
class Space:
    total: int
    free: int
    device: int
    """Equal for backends that draw on the same space."""


@dataclass(slots=True)
class Traffic:
    """Counts that a remote backend keeps up while its requests are under way, from any thread.

    They tell a slow transfer from one that has stopped.
    """

    sent: int = 0
    received: int = 0
    prompts: int = 0
    """How many requests are waiting for the user, as for a passphrase. That is no timeout."""
    throttle: Throttle | None = None
    """Set by the backend's user. A backend that can pace an upload keeps to it."""


@dataclass(frozen=True, slots=True)
class Version:
    """Content that a backend keeps of an object that was deleted."""

    name: str
    id: str


@dataclass(frozen=True, slots=True)
class VersionPage:
    versions: Sequence[Version] = ()
    following: tuple[str, str] | None = None
    """What to ask for next, or None on the last page. It may lapse if this page is deleted."""


class Backend(ABC):
    """Objects are called `folder/name`, both of lower-case letters and digits.

    Every call can be cancelled at once, even if the storage hangs; the request may then still
    take effect later. Failures are `BackendError`s, and only `Missing` means "is not there".
    """

    location: Location
    traffic: Traffic | None = None
    """None where a request shows nothing until it ends."""
    keeps_reserve = False
    """Whether it sets room aside for the puts that find the storage full."""
    reserve_is_due = False
    """Whether `fill_reserve` may have something to do."""
    reserve_draws = 0
    """Counts the puts that found the storage full, and turned to the reserve."""

    async def create(self) -> None:  # noqa: B027 - a bucket is its owner's to create
        """Make the backend's root, if it is not there."""

    @abstractmethod
    async def prepare(self, folders: Sequence[str]) -> None:
        """Make these folders ready for puts. Never creates the backend itself."""

    @abstractmethod
    async def put(self, name: str, data: Bytes) -> None:
        """Store or replace an object, atomically and durably.

        Where folders exist, one that was never prepared is refused: so nothing is written to
        the empty mount point of a disk that has gone.
        """

    @abstractmethod
    async def get(self, name: str, offset: int, length: int) -> Bytes:
        """Up to `length` bytes from `offset`, fewer only where the object ends."""

    @abstractmethod
    async def size(self, name: str) -> int:
        """The object's length."""

    @abstractmethod
    async def delete(self, names: Sequence[str]) -> None:
        """Remove objects durably. One that is not there is no error."""

    @abstractmethod
    def list(self, folder: str) -> AsyncIterator[Sequence[str]]:
        """The full names in a folder, in pages of at most 1,000 and in any order.

        Where folders exist, one that was never prepared raises `Missing`.
        """

    async def confirm(self, witness: Witness) -> None:
        """Raise `Swapped` unless the witness is as it was."""
        try:
            found = bytes(await self.get(witness.name, 0, witness.LENGTH))
        except Missing:
            found = None
        if found != witness.content:
            raise Swapped

    async def put_beside(self, witness: Witness, name: str, data: Bytes) -> None:
        """`put`, and raise `Swapped` unless it landed on the storage that has the witness.

        A backend that can hold on to its storage looks first, and then writes nothing elsewhere.
        """
        if name == witness.name:
            await self.confirm(witness)
            return await self.put(name, data)
        await self.put(name, data)
        return await self.confirm(witness)

    async def put_then_list(
        self, witness: Witness, name: str, data: Bytes, folder: str
    ) -> Sequence[str] | None:
        """`put`, and after it the names in a folder, or None if they fill a page.

        A bucket does not look at the witness, which would cost a request. So unless the names show
        whose storage this is, the caller must `confirm` it.
        """
        await self.put(name, data)
        return await self._short_listing(folder)

    async def _short_listing(self, folder: str) -> Sequence[str] | None:
        names: list[str] = []
        async for page in self.list(folder):
            names += page
            if len(names) >= PAGE:
                return None
        return names

    def peek(self, name: str, offset: int, length: int) -> Bytes | None:
        """As `get`, if that can be done without waiting. May give a replaced object's bytes."""
        return None

    def anticipate(self, name: str, offset: int, length: int) -> None:  # noqa: B027
        """A hint that `peek` will be asked for this range. Never waits, and never fails."""

    def warm(self, names: Sequence[str]) -> None:  # noqa: B027
        """A like hint, for objects of which any range may soon be wanted."""

    async def space(self) -> Space | None:
        """How much room there is, if the backend has a limit and knows it."""
        return None

    async def fill_reserve(self) -> bool:
        """False if there is no room for all of it."""
        return True

    async def drop_reserve(self) -> None:  # noqa: B027 - most backends keep none
        """Give its room back for good."""

    async def tidy(self) -> None:  # noqa: B027 - most backends leave nothing behind
        """Remove what interrupted puts left behind, sparing any put that is still under way."""

    async def unprepare(self, folders: Sequence[str]) -> None:  # noqa: B027 - if folders exist
        """Undo `prepare` for those of these folders that are empty."""

    async def cautions(self) -> Sequence[str]:
        """What a user should hear before trusting this backend with a volume."""
        return ()

    async def old_versions(self, folder: str, after: tuple[str, str] | None) -> VersionPage:
        """A page of what is kept of a folder's deleted objects, where that can be listed."""
        return VersionPage()

    async def delete_versions(self, versions: Sequence[Version]) -> None:  # noqa: B027
        """Destroy what `old_versions` listed."""

    async def keeps_deleted(self) -> Sequence[str]:
        """Why deleted objects may last even after `delete_versions`."""
        return await self.cautions()

    async def account(self) -> str | None:
        """A label, and no secret, that is equal for backends reached with the same credentials."""
        return None

    def close(self) -> None:  # noqa: B027 - not every backend holds something
        """Let go of connections and open files, without waiting."""
