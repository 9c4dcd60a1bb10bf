"""Every setting that the schemes offer on a number of backends."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from keylessfs import schemes
from keylessfs.errors import UsageError
from keylessfs.schemes.base import MAX_SHARES, Scheme
from keylessfs.schemes.binary.code import GENERATORS

# The options that change what a setting survives or costs, and the values to try on n backends.
_DIALS: dict[str, Callable[[int], Sequence[object]]] = {
    "privacy": range,
    "code": lambda n: list(GENERATORS),
    "segments": lambda n: range(1, 8),
    "cipher": lambda n: ("true", "false"),
}


@dataclass(frozen=True, slots=True)
class Given:
    """What the user has already decided."""

    scheme: str | None = None
    threshold: int | None = None
    options: Mapping[str, str] = field(default_factory=dict)


def example(name: str, backends: int = 5) -> Scheme:
    """The scheme's defaults on this many backends, or else on the nearest number that suits it."""
    refusals = []
    for count in sorted(range(1, MAX_SHARES + 1), key=lambda count: abs(count - backends)):
        try:
            return schemes.create(name, count)
        except UsageError as refusal:
            refusals.append(refusal)
    raise refusals[0]


def names(given: Given) -> list[str]:
    """The schemes that fit what is given."""
    if given.scheme:
        if unknown := set(given.options) - set(example(given.scheme).options):
            raise UsageError(f"{given.scheme} has no option {min(unknown)}; see keylessfs schemes")
        return [given.scheme]
    fitting = [name for name in schemes.NAMES if set(given.options) <= set(example(name).options)]
    if not fitting:
        raise UsageError(f"no scheme has all of {', '.join(given.options)}; see keylessfs schemes")
    return fitting


def candidates(
    name: str, backends: int, thresholds: Sequence[int], given: Given
) -> Iterator[Scheme]:
    dials = [key for key in example(name).options if key in _DIALS and key not in given.options]
    for values in itertools.product(*(_DIALS[key](backends) for key in dials)):
        options = {**dict(zip(dials, map(str, values), strict=True)), **given.options}
        for threshold in thresholds:
            try:
                yield schemes.create(name, backends, threshold, options)
            except UsageError:
                # Only a scheme knows which of its settings exist, and this is how it says no.
                continue
