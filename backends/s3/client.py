"""One bucket's credentials and connections, set up by the first request. These calls block."""

import threading

from botocore.credentials import ReadOnlyCredentials

from keylessfs.backends.base import BackendError, Location, Traffic
from keylessfs.backends.s3.address import resolve
from keylessfs.backends.s3.credentials import Keys
from keylessfs.backends.s3.profile import Profile
from keylessfs.backends.s3.refusals import Refusal, refusal
from keylessfs.backends.s3.transfer import Transfer
from keylessfs.backends.s3.wire import Reply, Request, Wire


class Client:
    def __init__(self, location: Location, traffic: Traffic) -> None:
        self._location = location
        self._traffic = traffic
        self._lock = threading.Lock()
        self._ready: tuple[Keys, Wire] | None = None

    def open(self) -> tuple[Keys, Wire]:
        with self._lock:
            if self._ready is None:
                profile = Profile(self._location)
                wire = Wire(self._location, resolve(self._location, profile))
                self._ready = Keys(self._location, profile, self._traffic), wire
            return self._ready

    def ask(self, transfer: Transfer, request: Request) -> Reply | Refusal:
        # Nobody should be asked for a passphrase on behalf of a cancelled request.
        transfer.check()
        keys, wire = self.open()
        answer = _ask(keys, wire, transfer, request)
        if isinstance(answer, Refusal) and answer.region and not self._location.region:
            # A config with nothing but the url must open the volume, so take the server's word.
            address = resolve(self._location, keys.profile, answer.region)
            if address != wire.address:
                with self._lock:
                    if self._ready is None or self._ready[1].address != address:
                        wire.close()
                        self._ready = keys, Wire(self._location, address)
                    _, wire = self._ready
                return _ask(keys, wire, transfer, request)
        return answer

    def explain(self, refused: Refusal) -> BackendError:
        keys, wire = self.open()
        return refused.explain(self._location.url, wire.address.region, keys.source)

    def require(self, transfer: Transfer, request: Request) -> Reply:
        answer = self.ask(transfer, request)
        if isinstance(answer, Refusal):
            raise self.explain(answer)
        return answer

    def close(self) -> None:
        """Does not wait, not even for the lock."""
        ready, self._ready = self._ready, None
        if ready is not None:
            ready[1].close()


def _ask(keys: Keys, wire: Wire, transfer: Transfer, request: Request) -> Reply | Refusal:
    used = keys.current()
    answer = _send(wire, request, used, transfer)
    if isinstance(answer, Refusal) and answer.is_denial and keys.renew(used, answer.blames_key):
        used = keys.current()
        answer = _send(wire, request, used, transfer)
    if not (isinstance(answer, Refusal) and answer.is_denial):
        keys.accepted = used
    return answer


def _send(
    wire: Wire, request: Request, keys: ReadOnlyCredentials, transfer: Transfer
) -> Reply | Refusal:
    reply = wire.send(request, keys, transfer)
    return reply if 200 <= reply.status < 300 else refusal(reply, request.method)
