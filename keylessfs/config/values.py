"""One value as people type it, to its normal form.

No message repeats the value: it may be a secret that was pasted into the wrong line.
"""

import os
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from keylessfs.config.model import MAX_BACKENDS, ConfigError

Converter = Callable[[object], object]

SECRET_ADVICE = (
    "keep credentials out of the config: set profile, or name environment variables "
    "with access_key_env and secret_key_env"
)
_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}
_BYTES = {"": 1, "b": 1}
for _power, _prefix in enumerate("kmgt", start=1):
    _BYTES |= {_prefix: 1024**_power, f"{_prefix}ib": 1024**_power, f"{_prefix}b": 1000**_power}
_SECONDS = {"": 1.0, "ms": 0.001, "s": 1.0, "sec": 1.0, "seconds": 1.0, "min": 60.0, "h": 3600.0}


def text(value: object) -> str:
    if not isinstance(value, str | int) or isinstance(value, bool):
        raise ConfigError('must be text in quotes, like "this"')
    stripped = str(value).strip()
    if not stripped:
        raise ConfigError("is empty; fill it in or remove it")
    if re.search(r"[\x00-\x1f\x7f-\x9f]", stripped):
        raise ConfigError("holds a control character; for a backslash, use 'single quotes'")
    return stripped


def word(value: object) -> str:
    return text(value).lower()


def addressing(value: object) -> str:
    if (style := word(value)) not in ("path", "virtual"):
        raise ConfigError('must be "path" or "virtual"')
    return style


def boolean(value: object) -> bool:
    truth = _TRUTH.get(str(value).strip().lower())
    if truth is None:
        raise ConfigError("must be true or false")
    return truth


def whole(value: object) -> int:
    match = re.fullmatch(r"\+?([0-9]{1,9})(\.0)?", str(value).strip())
    if not match:
        raise ConfigError("must be a whole number, such as 3")
    return int(match[1])


def noise(value: object) -> int | str:
    """A number of errors, or t for as many as the code corrects."""
    return "t" if str(value).strip().lower() == "t" else whole(value)


def backend_count(value: object) -> int:
    count = whole(value)
    if not 1 <= count <= MAX_BACKENDS:
        raise ConfigError(f"must be a number of backends, from 1 to {MAX_BACKENDS}")
    return count


def size(value: object) -> int:
    amount = _quantity(value, _BYTES.get, 'a size, such as "256 MiB"')
    if not 2**20 <= amount <= 2**40:
        raise ConfigError('must be from 1 MiB to 1 TiB; give the unit, as in "256 MiB"')
    return int(amount)


def size_or_none(value: object) -> int:
    """0 for none, however that is put."""
    if str(value).strip().lower() in ("false", "no", "off", "none"):
        return 0
    amount = _quantity(value, _BYTES.get, 'a size, such as "1 GiB", or 0 for none')
    return size(value) if amount else 0


def seconds(value: object) -> float:
    amount = _quantity(value, _SECONDS.get, 'a number of seconds, such as 2.5 or "500 ms"')
    if not 0.001 <= amount <= 86400:
        raise ConfigError("must be from 0.001 to 86400 seconds")
    return amount


def patience(value: object) -> float:
    amount = _quantity(value, _SECONDS.get, 'a time, such as "5 min", or 0 for none')
    if amount > 86400:
        raise ConfigError("must be at most 24 h")
    return amount


def rate(value: object) -> int | None:
    """Bytes a second, or None for 0, which means no limit."""
    written = re.sub(r"\s*/\s*s(ec)?$", "", str(value).strip().lower())
    amount = _quantity(written, _BYTES.get, 'the bytes for each second, such as "1 MB"')
    if 0 < amount < 10_000:
        raise ConfigError('must be at least 10 kB, or 0 for none; give the unit, as in "1 MB"')
    return int(amount) or None


def interval(value: object) -> float:
    days = {"hour": 1 / 24, "hours": 1 / 24, "d": 1, "day": 1, "days": 1, "week": 7, "weeks": 7}
    units = _SECONDS | {unit: 86400 * count for unit, count in days.items()}
    amount = _quantity(value, units.get, 'a time, such as "15 min", "1 h" or "1 day"')
    if not 0.1 <= amount <= 366 * 86400:
        raise ConfigError("must be from 0.1 seconds to a year; leave it out for never")
    return amount


def _quantity(value: object, unit: Callable[[str], float | None], expected: str) -> float:
    match = re.fullmatch(r"\+?([0-9]{0,18}\.?[0-9]{1,18})\s*([a-z]*)", str(value).strip().lower())
    if not match or (scale := unit(match[2])) is None:
        raise ConfigError(f"must be {expected}")
    return float(match[1]) * scale


def volume_id(value: object) -> str:
    digits = word(value).replace("-", "")
    if not re.fullmatch(r"[0-9a-f]{32}", digits):
        raise ConfigError("must be the 32 hex digits that init wrote; restore them or remove it")
    return digits


def code(value: object) -> str:
    if isinstance(value, list):
        value = ",".join(map(str, value))
    if not isinstance(value, str) or not re.fullmatch(r"[(\[]?[0-9\s,]+[)\]]?", value.strip()):
        raise ConfigError('must be numbers between commas, such as "15,5,7"')
    return ",".join(re.findall(r"[0-9]+", value))


def name(value: object) -> str:
    label = text(value)
    if len(label) > 64 or "/" in label or not label.isprintable():
        raise ConfigError("must be at most 64 printable characters, with no slash")
    return label


def variable(value: object) -> str:
    label = text(value).removeprefix("$")
    is_key = re.fullmatch(r"A[KS]IA[A-Z0-9]{16}", label) or (len(label) >= 32 and "_" not in label)
    if is_key or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", label):
        raise ConfigError(
            'must name an environment variable, such as "OFFSITE_SECRET", and not hold the key'
        )
    return label


def endpoint(value: object) -> str:
    address = text(value)
    if "@" in address or "?" in address:
        raise ConfigError(f"must be a bare address; {SECRET_ADVICE}")
    problem = ConfigError('must be an address, such as "https://s3.example.org"')
    try:
        parts = urlsplit(address)
        port = parts.port
    except ValueError:
        raise problem from None
    if parts.scheme not in ("http", "https") or not parts.hostname or port == 0 or " " in address:
        raise problem
    return f"{parts.scheme}://{parts.netloc.lower()}{parts.path.rstrip('/')}"


def path(value: object, base: Path) -> Path:
    """An absolute path, worked out without touching the disk that it lies on."""
    written = text(value)
    if re.match(r"[A-Za-z]:[\\/]|\\\\|[.~]+\\", written):
        raise ConfigError("is a Windows path; give the path as this machine sees it")
    if re.match(r"\$\{?[A-Za-z_]|%\w+%", written):
        raise ConfigError("starts with a variable, which is not expanded; use ~ or the full path")
    expanded = os.path.expanduser(written)
    if expanded.startswith("~"):
        raise ConfigError("names a home directory that is not known here; give the full path")
    return Path(normal_path(os.path.join(base, expanded)))


def command(value: object, base: Path) -> str:
    """A program and its arguments. A program with a relative path is looked for from `base`."""
    written = text(value)
    try:
        program, *arguments = shlex.split(written)
    except ValueError:
        raise ConfigError("has a quote that is not closed, or ends in a backslash") from None
    if not program or program.startswith("-"):
        raise ConfigError('must start with a program, as in "ssh -i ~/.ssh/vault"')
    if "/" not in program or program.startswith(("/", "~")):
        return written
    return shlex.join([str(path(program, base)), *arguments])


def normal_path(absolute: str) -> str:
    # normpath keeps two leading slashes, which would make two names for one place.
    return "/" + os.path.normpath(absolute).lstrip("/")
