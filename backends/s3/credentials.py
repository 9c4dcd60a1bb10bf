"""Find one backend's credentials, without letting them into a message. These calls may block."""

import hashlib
import logging
import os
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from botocore.credentials import Credentials, ReadOnlyCredentials, RefreshableCredentials
from botocore.exceptions import ClientError, ConfigParseError, ProfileNotFound
from botocore.session import Session

from keylessfs.backends.base import BackendError, Location, Traffic

T = TypeVar("T")

_METADATA_PROVIDERS = ("iam-role", "container-role")
_METADATA_SOURCES = ("ec2instancemetadata", "ecscontainer")
_is_header_text = re.compile(r"[ -~]*").fullmatch

# At DEBUG botocore logs session tokens, so it must not inherit that level from the root logger.
if (_log := logging.getLogger("botocore")).level == logging.NOTSET:
    _log.setLevel(logging.WARNING)


class Keys:
    """Named variables if the location has them, else its profile, else the standard chain."""

    def __init__(self, location: Location, traffic: Traffic) -> None:
        self._traffic = traffic
        self._lock = threading.Lock()
        self.source = _describe(location)
        session = Session(profile=location.profile)
        self.profile: Mapping[str, Any] = self._guarded(session.get_scoped_config)
        self._may_prompt = any(
            "credential_process" in each for each in _sources(session, self.profile)
        )
        if location.access_key_env or location.secret_key_env:
            self._credentials = _from_variables(location)
        else:
            with self._prompting(True):
                self._credentials = self._guarded(lambda: self._from_chain(session, location))

    def current(self) -> ReadOnlyCredentials:
        """Temporary credentials are renewed here as they near their end."""
        held = self._credentials
        with self._prompting(isinstance(held, RefreshableCredentials) and held.refresh_needed()):
            keys = self._guarded(held.get_frozen_credentials)
        # The HTTP library would refuse it too, but would quote it.
        if not _is_header_text(f"{keys.access_key}{keys.token or ''}"):
            raise BackendError(f"the access key has a character that no key has ({self.source})")
        return keys

    def label(self) -> str:
        keys = self.current()
        # Temporary keys differ each time that one source is asked for them.
        identity = self.source if keys.token else str(keys.access_key)
        return f"key {hashlib.sha256(identity.encode()).hexdigest()[:12]}"

    @contextmanager
    def _prompting(self, fetching: bool) -> Iterator[None]:
        count = int(fetching and self._may_prompt)
        with self._lock:
            self._traffic.prompts += count
        try:
            yield
        finally:
            with self._lock:
                self._traffic.prompts -= count

    def _from_chain(self, session: Session, location: Location) -> Credentials:
        if not location.instance_metadata:
            self._shun_metadata(session)
        credentials: Credentials | None = session.get_credentials()
        if credentials is None:
            raise BackendError(
                f"no credentials found ({self.source}); set profile, or access_key_env and "
                "secret_key_env, or instance_metadata = true"
            )
        return credentials

    def _shun_metadata(self, session: Session) -> None:
        # The mode "auto" asks the metadata service for its region.
        session.set_config_variable("defaults_mode", "legacy")
        for provider in _METADATA_PROVIDERS:
            session.get_component("credential_provider").remove(provider)
        # A role can also name the service as its source, at the end of a chain of profiles.
        for profile in _sources(session, self.profile):
            if profile.get("credential_source", "").lower() in _METADATA_SOURCES:
                raise BackendError(
                    f"the credentials come from instance metadata ({self.source}); "
                    "set instance_metadata = true to allow that"
                )

    def _guarded(self, call: Callable[[], T]) -> T:
        try:
            return call()
        except BackendError:
            raise
        except ProfileNotFound as error:
            cause = f'no profile "{error.kwargs["profile"]}" in the AWS config or credentials file'
        except ConfigParseError as error:
            cause = f"cannot parse {error.kwargs['path']}"
        except ClientError as error:
            code = error.response.get("Error", {}).get("Code")
            cause = f"cannot get credentials ({self.source}): {code}"
        except Exception as error:
            # Its text may quote a credential file, or what a credential process printed.
            cause = f"cannot get credentials ({self.source}): {type(error).__name__}"
        # Raised out here so that no traceback shows the original either.
        raise BackendError(cause)


def _sources(session: Session, profile: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    """A profile, and those that it takes its credentials from."""
    profiles = dict(session.full_config["profiles"])
    while profile:
        yield profile
        profile = profiles.pop(profile.get("source_profile"), {})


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
