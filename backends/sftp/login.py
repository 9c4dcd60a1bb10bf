"""Log in with the system's `ssh`, and tell a wait for the user from a wait for the server."""

import math
import os
import re
import shlex
import socket
from collections import deque
from collections.abc import Callable

import trio

from keylessfs.backends.base import BackendError, Location, Traffic, Transient, Unreachable
from keylessfs.backends.child import CannotRun, running
from keylessfs.backends.sftp.address import Address
from keylessfs.backends.sftp.session import Session

# As long as OpenSSH's server waits for a login.
_SECONDS_TO_LOG_IN = 120
# Servers ban an address whose logins keep failing, and a backend that is away is probed often.
_SECONDS_AFTER_DENIAL = 60
_FIXED_OPTIONS = (
    "ClearAllForwardings=yes",
    "ControlMaster=no",
    "ForwardAgent=no",
    "ForwardX11=no",
    "PermitLocalCommand=no",
    "RemoteCommand=none",
    "RequestTTY=no",
)
_CHATTER = re.compile(
    r"debug\d|OpenSSH_|Authenticated |Transferred:|Bytes per second|Warning: Perm|$"
)
_UNREACHABLE = re.compile(
    r"connection refused|no route to host|network is unreachable|could not resolve hostname"
)
_terminal: trio.lowlevel.RunVar[trio.Lock | None] = trio.lowlevel.RunVar("terminal")


class _NeedsUser(BackendError):
    """The server is there, and the login might work if ssh could ask a question."""


class Login:
    """First tries a login that asks nothing. Only if that is refused may ssh use the terminal."""

    def __init__(self, location: Location, address: Address, traffic: Traffic) -> None:
        self.key: str | None = None
        """The fingerprint of the key that the server took, if ssh has told it."""
        self.asked = False
        """Whether ssh has had to ask the user something."""
        self._location = location
        self._address = address
        self._traffic = traffic
        self._may_ask = True
        self._denial = ""
        self._denied_until = -math.inf
        self._signing = False
        self._said: deque[str] = deque(maxlen=32)

    async def serve(self, ready: Callable[[Session], None]) -> None:
        if trio.current_time() < self._denied_until:
            raise BackendError(self._denial)
        try:
            try:
                return await self._connect(ready, asking=False)
            except _NeedsUser:
                if not (self._may_ask and _in_foreground()):
                    raise
            await self._ask(ready)
        except _NeedsUser as denial:
            self._denial = str(denial)
            self._denied_until = trio.current_time() + _SECONDS_AFTER_DENIAL
            raise

    async def _ask(self, ready: Callable[[Session], None]) -> None:
        """One backend at a time, or the user could not tell whose question is whose."""
        if (terminal := _terminal.get(None)) is None:
            _terminal.set(terminal := trio.Lock())
        waiting = True

        def stop_waiting() -> None:
            nonlocal waiting
            if waiting:
                waiting = False
                self._traffic.prompts -= 1
                if terminal.statistics().owner is trio.lowlevel.current_task():
                    terminal.release()

        def logged_in(session: Session) -> None:
            stop_waiting()
            self._may_ask = self.asked = True
            ready(session)

        self._traffic.prompts += 1
        try:
            await terminal.acquire()
            self._may_ask = False
            # A mount may have gone into the background during the wait.
            await self._connect(logged_in, asking=_in_foreground())
        finally:
            stop_waiting()

    async def _connect(self, ready: Callable[[Session], None], *, asking: bool) -> None:
        self._said.clear()
        # A jump host's ssh does not inherit BatchMode, and might open a window.
        environment = os.environ | ({} if asking else {"SSH_ASKPASS_REQUIRE": "never"})
        ours, theirs = socket.socketpair()
        with ours, theirs, trio.socket.from_stdlib_socket(ours) as channel:
            session = Session(trio.SocketStream(channel), self._traffic)
            command, stdio = self._command(asking=asking), theirs.fileno()
            try:
                async with running(
                    command, environment, self._hear, stdio=stdio, terminal=asking
                ) as ssh:
                    theirs.close()
                    if not await self._greet(session):
                        await ssh.last_words()
                        raise self._explain(ssh.status)
                    ready(session)
                    await session.run()
            except CannotRun as error:
                raise BackendError(
                    f"{error}; install OpenSSH's client, or mend ssh_command"
                ) from None

    async def _greet(self, session: Session) -> bool:
        try:
            with trio.move_on_after(_SECONDS_TO_LOG_IN):
                return await session.greet()
            raise Unreachable(f"the login did not end in {_SECONDS_TO_LOG_IN} s")
        finally:
            self._set_signing(False)

    def _command(self, *, asking: bool) -> list[str]:
        program, *own = shlex.split(self._location.ssh_command or "ssh")
        timeout, address = self._location.timeout, self._address
        # A line that died in silence is given up before the timeout, which leaves time for a new
        # login. But one that took the user's help is worth holding on to through an outage.
        interval, misses = (15, 20) if asking else (math.ceil(timeout / 5), 2)
        options = (
            *_FIXED_OPTIONS,
            f"BatchMode={'no' if asking else 'yes'}",
            f"StrictHostKeyChecking={'ask' if asking else 'yes'}",
            f"ConnectTimeout={math.ceil(timeout)}",
            f"ServerAliveInterval={interval}",
            f"ServerAliveCountMax={misses}",
        )
        return [
            os.path.expanduser(program),
            *own,
            "-v",
            *(f"-o{option}" for option in options),
            *(["-l", address.user] if address.user else []),
            *(["-p", str(address.port)] if address.port else []),
            *("-s", "--", address.host, "sftp"),
        ]

    def _hear(self, line: str) -> None:
        if accepted := re.match(r"debug1: Server accepts key: .*(SHA256:[\w+/]+)", line):
            self.key = accepted[1]
            # ssh now has the key sign, for which an agent or a token may wait for the user.
            self._set_signing(_in_foreground())
        elif line.startswith(("Authenticated ", "debug1: Authentications that can continue")):
            self._set_signing(False)
            if line.startswith("Authenticated ") and '"publickey"' not in line:
                self.key = None
        elif not _CHATTER.match(line):
            self._said.append(line)

    def _set_signing(self, signing: bool) -> None:
        self._traffic.prompts += signing - self._signing
        self._signing = signing

    def _explain(self, status: int | None) -> BackendError:
        address, said = self._address, "\n".join(self._said).lower()
        port = f"-p {address.port} " if address.port else ""
        by_hand = f"ssh {port}{address.user + '@' if address.user else ''}{address.host}"
        if "host identification has changed" in said or "revoked" in said:
            return BackendError(
                f"the host key of {address.host} has changed, so this may be another server. "
                f"`{by_hand}` shows the key, and how to accept it if the change is right"
            )
        if "host key verification failed" in said:
            return _NeedsUser(
                f"the host key of {address.host} is not known. Run `{by_hand}` once, "
                "and compare the fingerprint"
            )
        if "permission denied (" in said or "too many authentication failures" in said:
            return _NeedsUser(
                f"{address.host} refused the login. Load the key with `ssh-add`, or install it "
                f"with `{by_hand.replace('ssh', 'ssh-copy-id', 1)}`"
            )
        if "subsystem request failed" in said:
            return BackendError(f"{address.host} offers no SFTP; switch it on at the server")
        if cause := _UNREACHABLE.search(said):
            # Not worth a retry: the other backends can serve while this one is away.
            return Unreachable(f"cannot reach {address.host}: {cause[0]}; check the host and port")
        # The line may be the server's own text, which must not steer the terminal.
        last = re.sub(r"[^ -~]", "?", self._said[-1])[:200] if self._said else f"status {status}"
        killed = status is not None and status < 0
        broke = killed or re.search(r"connection (closed|reset)|timed out|broken pipe", said)
        return (Transient if broke else BackendError)(f"ssh ended ({last}); try `{by_hand}`")


def _in_foreground() -> bool:
    """Whether this process has a terminal, and may read from it."""
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False
