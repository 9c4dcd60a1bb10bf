"""Comments that remember the backends that have left, so that a rerun can be told from a typo."""

import json
import re
from dataclasses import replace
from pathlib import Path

from keylessfs.backends.base import Location
from keylessfs.config import locations, source
from keylessfs.config.model import Config

_LEAD = "# Former backend:"
_QUOTED = r'("(?:[^"\\\x00-\x1f]|\\["\\bfnrt]|\\u[0-9a-f]{4})*")'
_LINE = re.compile(rf"^{_LEAD} {_QUOTED} at {_QUOTED}$", re.MULTILINE)


def remember_removed(path: Path, location: Location) -> None:
    """To be done before it is taken off the list."""
    original = source.read(path)
    line = f"{_LEAD} {json.dumps(location.name)} at {json.dumps(location.url)}"
    if line not in original.text.split("\n"):
        text = original.text.rstrip("\n")
        source.overwrite(path, replace(original, text=f"{text}\n\n{line}\n"))


def find_even_removed(config: Config, name_or_url: str) -> Location:
    """As `find`, but failing that, a backend that the config once listed."""
    try:
        return locations.find(config, name_or_url)
    except locations.NotListed:
        taken = {backend.name.casefold() for backend in config.backends}
        for name, url in _LINE.findall(source.read(config.path).text):
            former = Location(name=json.loads(name), url=json.loads(url))
            if former.name.casefold() in taken:
                former = replace(former, name=former.url)  # the name means another one by now
            if _is_meant(config, former, name_or_url):
                return former
        raise


def _is_meant(config: Config, location: Location, name_or_url: str) -> bool:
    try:
        locations.find(replace(config, backends=(location,)), name_or_url)
    except locations.NotListed:
        return False
    return True
