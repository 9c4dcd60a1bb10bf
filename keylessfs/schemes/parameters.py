"""What `create` hands to a scheme, with the checks that most schemes make on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from keylessfs.errors import UsageError


@dataclass(frozen=True, slots=True)
class Request:
    name: str
    shares: int
    threshold: int | None
    options: Mapping[str, str]
    key: bytes | None
    public_key: bytes | None

    def allow(self, *options: str, key: bool = False, public_key: bool = False) -> None:
        """Refuse any other option, and keys unless the scheme has a use for them."""
        for option in self.options:
            if option not in options:
                known = f"its options are {', '.join(options)}" if options else "it has none"
                raise UsageError(f"{self.name} has no option {option!r}: {known}")
        if self.key is not None and not key:
            raise UsageError(f"{self.name} takes no key: leave it out, or use sec, safe or svd")
        if self.public_key is not None and not public_key:
            raise UsageError(f"{self.name} takes no public key: leave it out, or use safe")

    def free_threshold(self) -> int:
        """The threshold of a code that can have any: a majority, unless one was asked for."""
        if self.threshold is None:
            return self.shares // 2 + 1
        if not 1 <= self.threshold <= self.shares:
            raise UsageError(
                f"the threshold of {self.shares} backends is 1 to {self.shares}, not "
                f"{self.threshold}: the nearest is {min(max(self.threshold, 1), self.shares)}"
            )
        return self.threshold

    def fixed_threshold(self, threshold: int) -> int:
        """The threshold that a code dictates, unless another was asked for."""
        if self.threshold not in (None, threshold):
            raise UsageError(
                f"{self.name} on {self.shares} backends has threshold {threshold}, not "
                f"{self.threshold}: use {threshold}, or leave the threshold out"
            )
        return threshold

    def integer(self, option: str, default: int, low: int, high: int) -> int:
        text = self.options.get(option, str(default))
        try:
            value = int(text)
        except ValueError:
            raise UsageError(
                f"{option} must be a whole number from {low} to {high}, not {text!r}"
            ) from None
        if not low <= value <= high:
            raise UsageError(
                f"{option} must be from {low} to {high} here, not {value}: "
                f"the nearest is {option}={min(max(value, low), high)}"
            )
        return value

    def choice(self, option: str, default: str, choices: Sequence[str]) -> str:
        value = self.options.get(option, default).lower().replace(" ", "")
        if value not in choices:
            raise UsageError(f"{option} must be {' or '.join(choices)}, not {value!r}")
        return value

    def flag(self, option: str, default: bool) -> bool:
        return self.choice(option, str(default), ("true", "false")) == "true"
