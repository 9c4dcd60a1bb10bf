"""Read the AWS config and credentials files through botocore. These calls may block."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from botocore.configprovider import ConfiguredEndpointProvider
from botocore.exceptions import ClientError, ConfigParseError, InvalidConfigError, ProfileNotFound
from botocore.session import Session

from keylessfs.backends.base import BackendError, Location

T = TypeVar("T")

_UNREADABLE = "cannot read the AWS config"


class Profile:
    """A location's named profile, or else the default one, as it stood at one moment."""

    def __init__(self, location: Location) -> None:
        self.session = Session(profile=location.profile)
        self._is_named = bool(location.profile)
        self._stamps = guarded(self._stamp_files, _UNREADABLE)
        self._settings: Mapping[str, Any] = guarded(self.session.get_scoped_config, _UNREADABLE)
        self.region: str | None = self._settings.get("region")
        s3 = self._settings.get("s3")
        self.addressing: str | None = s3.get("addressing_style") if isinstance(s3, dict) else None
        self.may_prompt = any(
            "credential_process" in each or "mfa_serial" in each for each in self.sources()
        )

    def endpoint(self) -> str | None:
        """Unlike botocore's own order, a named profile comes first: its keys are for its store."""
        if self._is_named and (own := self._endpoint({})):
            return own
        return self._endpoint(os.environ)

    def sources(self) -> Iterator[Mapping[str, Any]]:
        """Its settings, and those of the profiles that it takes its credentials from."""
        profiles = dict(self.session.full_config["profiles"])
        settings = self._settings
        while settings:
            yield settings
            settings = profiles.pop(settings.get("source_profile"), {})

    def has_changed(self) -> bool:
        return self._stamp_files() != self._stamps

    def _endpoint(self, variables: Mapping[str, str]) -> str | None:
        config = self.session.full_config
        try:
            found = ConfiguredEndpointProvider(config, self._settings, "s3", variables).provide()
        # The second is what botocore makes of an `s3` with nothing indented below it.
        except (InvalidConfigError, AttributeError):
            raise BackendError(
                f"the AWS config has no usable [services {self._settings['services']}]; "
                "add it, with endpoint_url indented below s3 ="
            ) from None
        return str(found) if found else None

    def _stamp_files(self) -> list[tuple[int, int, int] | None]:
        names = map(self.session.get_config_variable, ("config_file", "credentials_file"))
        return [_stamp(os.path.expanduser(os.path.expandvars(name))) for name in names]


def guarded(call: Callable[[], T], failure: str) -> T:
    """Call botocore, without letting a credential into the error."""
    try:
        return call()
    except BackendError:
        raise
    except ProfileNotFound as error:
        cause = f'no profile "{error.kwargs["profile"]}" in the AWS config or credentials file'
    except ConfigParseError as error:
        cause = f"cannot parse {error.kwargs['path']}"
    except ClientError as error:
        cause = f"{failure}: {error.response.get('Error', {}).get('Code')}"
    except Exception as error:
        # Its text may quote a credential file, or what a credential process printed.
        cause = f"{failure}: {type(error).__name__}"
    # Raised out here so that no traceback shows the original either.
    raise BackendError(cause)


def _stamp(path: str) -> tuple[int, int, int] | None:
    try:
        found = os.stat(path)
    except OSError:
        return None  # botocore, too, takes such a file for absent
    return found.st_ino, found.st_size, found.st_ctime_ns
