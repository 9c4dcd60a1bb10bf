"""Find one backend's credentials, without letting them into a message. These calls may block."""

import hashlib
import logging
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from botocore.credentials import Credentials, ReadOnlyCredentials, RefreshableCredentials

from keylessfs.backends.base import BackendError, Location, Traffic
from keylessfs.backends.s3.profile import Profile, guarded

T = TypeVar("T")

_METADATA_PROVIDERS = ("iam-role", "container-role")
_METADATA_SOURCES = ("ec2instancemetadata", "ecscontainer")
_SECONDS_BEFORE_EXPIRY = 60
_SECONDS_BETWEEN_FETCHES = 300
_is_header_text = re.compile(r"[ -~]*").fullmatch

# botocore logs session tokens at DEBUG, and what a credential process printed at WARNING.
if (_log := logging.getLogger("botocore")).level == logging.NOTSET:
    _log.setLevel(logging.ERROR)


class Keys:
    """Named variables if the location has them, else its profile, else the standard chain."""

    def __init__(self, location: Location, profile: Profile, traffic: Traffic) -> None:
        self.source = _describe(location)
        self.profile = profile
        """As it was at first: editing it must not move a running mount to other storage."""
        self.accepted: ReadOnlyCredentials | None = None
        """The keys that the server last took."""
        self._location = location
        self._traffic = traffic
        self._counting = threading.Lock()
        self._fetching = threading.Lock()
        self._latest = profile
        self._credentials: Credentials | None = None
        self._loaded_at = 0.0
        self._failure = (0.0, "")

    def current(self) -> ReadOnlyCredentials:
        """Temporary credentials are renewed here as they near their end."""
        held = self._credentials
        expiring = isinstance(held, RefreshableCredentials) and held.refresh_needed()
        if held is None or (expiring and self._latest.may_prompt):
            return self._fetch(held if self._latest.has_changed() else None)
        try:
            return self._freeze(held)
        except BackendError:
            # A role is renewed with keys from the file, which may have expired in their turn.
            if not self._latest.has_changed():
                raise
        return self._fetch(held)

    def renew(self, refused: ReadOnlyCredentials, blamed: bool) -> bool:
        """After a denial, whether there are other keys to try. `blamed` if it named the key."""
        held = self._credentials
        # Keys that never worked would only be fetched again, with a prompt for every request.
        aged = time.monotonic() - self._loaded_at > _SECONDS_BETWEEN_FETCHES
        outdated = self._latest.has_changed() or (blamed and (refused == self.accepted or aged))
        if outdated and self.current() == refused:
            self._fetch(held)
        return bool(self.current() != refused)

    def label(self) -> str:
        keys = self.current()
        # Temporary keys differ each time that one source is asked for them.
        identity = self.source if keys.token else str(keys.access_key)
        return f"key {hashlib.sha256(identity.encode()).hexdigest()[:12]}"

    def _fetch(self, stale: Credentials | None) -> ReadOnlyCredentials:
        """Requests that wait together share one prompt, and its outcome."""
        asked = time.monotonic()
        with self._prompting(), self._fetching:
            failed, cause = self._failure
            if failed > asked:
                raise BackendError(cause)
            try:
                if self._credentials is None or self._credentials is stale:
                    profile = Profile(self._location)
                    self._credentials = self._load(profile)
                    self._latest, self._loaded_at, self.accepted = profile, time.monotonic(), None
                return self._freeze(self._credentials)
            except BackendError as error:
                self._failure = time.monotonic(), str(error)
                raise

    @contextmanager
    def _prompting(self) -> Iterator[None]:
        count = int(self._latest.may_prompt)
        with self._counting:
            self._traffic.prompts += count
        try:
            yield
        finally:
            with self._counting:
                self._traffic.prompts -= count

    def _freeze(self, credentials: Credentials) -> ReadOnlyCredentials:
        keys = self._guarded(credentials.get_frozen_credentials)
        # The HTTP library would refuse it too, but would quote it.
        if not _is_header_text(f"{keys.access_key}{keys.token or ''}"):
            raise BackendError(f"the access key has a character that no key has ({self.source})")
        return keys

    def _load(self, profile: Profile) -> Credentials:
        if self._location.access_key_env or self._location.secret_key_env:
            return _from_variables(self._location)
        if not self._location.instance_metadata:
            self._guarded(lambda: self._shun_metadata(profile))
        credentials = self._guarded(profile.session.get_credentials)
        if credentials is None:
            raise BackendError(
                f"no credentials found ({self.source}); set profile, or access_key_env and "
                "secret_key_env, or instance_metadata = true"
            )
        if profile.may_prompt and isinstance(credentials, RefreshableCredentials):
            # botocore renews 15 minutes early, so shorter-lived keys would prompt on every request.
            credentials._advisory_refresh_timeout = _SECONDS_BEFORE_EXPIRY  # noqa: SLF001
            credentials._mandatory_refresh_timeout = _SECONDS_BEFORE_EXPIRY  # noqa: SLF001
        return credentials

    def _guarded(self, call: Callable[[], T]) -> T:
        return guarded(call, f"cannot get credentials ({self.source})")

    def _shun_metadata(self, profile: Profile) -> None:
        # The mode "auto" asks the metadata service for its region.
        profile.session.set_config_variable("defaults_mode", "legacy")
        for provider in _METADATA_PROVIDERS:
            profile.session.get_component("credential_provider").remove(provider)
        # A role can also name the service as its source, at the end of a chain of profiles.
        for settings in profile.sources():
            if settings.get("credential_source", "").lower() in _METADATA_SOURCES:
                raise BackendError(
                    f"the credentials come from instance metadata ({self.source}); "
                    "set instance_metadata = true to allow that"
                )


def _describe(location: Location) -> str:
    if location.access_key_env or location.secret_key_env:
        return "the key in access_key_env"
    if location.profile:
        return f'profile "{location.profile}"'
    return "the standard credential chain"


def _from_variables(location: Location) -> Credentials:
    if location.profile:
        raise BackendError("give either profile, or access_key_env and secret_key_env")
    return Credentials(
        _variable("access_key_env", location.access_key_env),
        _variable("secret_key_env", location.secret_key_env),
    )


def _variable(setting: str, name: str | None) -> str:
    if not name:
        raise BackendError(f"{setting} is missing: access_key_env and secret_key_env go together")
    if value := os.environ.get(name, "").strip():
        return value
    # A key pasted where its variable's name belongs must not be echoed.
    if re.fullmatch(r"[A-Z0-9]*_[A-Z0-9_]*", name):
        raise BackendError(f"the variable {name} is not set ({setting})")
    raise BackendError(f"the variable that {setting} names is not set")
