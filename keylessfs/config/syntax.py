"""Parse TOML, and point at the line where something is wrong, without repeating that line."""

import re
import tomllib
from typing import Any

from keylessfs.config.keys import fold
from keylessfs.config.model import ConfigError

_HINTS = {
    r"[“”„‘’«»]": 'use straight quotes, like "this"',  # noqa: RUF001
    r"[\u200b-\u200f\u2060\ufeff]": "retype the line: it holds an invisible character",
    r"^\s*```": "remove this line, which was copied along with the config",
    r"^\s*(;|//)": "start a comment with #",
    r"^\s*\[\s*(?i:backend)\s*\]": "write [[backend]], with two brackets, above each backend",
    r"^\s*[\w-]+\s*:": "write key = value",
    r'"[^"]*\\': "put text with a backslash in 'single quotes'",
    r"=\s*[0-9]+,[0-9]+\s*(#|$)": "write a fraction with a point, and no thousands mark",
    r"""=\s*[^\s"'\[{]""": 'put text in quotes, as in key = "text"',
    r"=\s*$": "give a value, or remove the line",
}
_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?|#.*""")
_ODD_SPACE = re.compile(rf"({_STRING_OR_COMMENT.pattern})|[\xa0\u2000-\u200a\u202f\u3000]")
_BARE_TRUTH = re.compile(r"(?im)^([ \t]*[\w-]+[ \t]*=[ \t]*)(true|false)(?=[ \t]*(#|$))")


def mend(text: str) -> str:
    """Put right what TOML forbids but has only one meaning: True, and a web page's spaces."""
    text = _ODD_SPACE.sub(lambda match: match[1] or " ", text)
    return _BARE_TRUTH.sub(lambda match: match[1] + match[2].lower(), text)


def parse(text: str, file: str) -> dict[str, Any]:
    lines = mend(text).split("\n")
    for number, line in enumerate(lines, start=1):
        if not line.isascii() and re.search(r"[\udc80-\udcff]", _without_comment(line)):
            # Any guess at the code page could name another directory.
            raise ConfigError(f"{file}, line {number}: this is not UTF-8; save the file as UTF-8")
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        cause, _, position = str(error).partition(" (at ")
        found = re.match(r"line (\d+)", position)
        number = int(found[1]) if found else len(lines)
        hint = _hint(cause, lines[number - 1][:1000])
        raise ConfigError(f"{file}, line {number}: not valid TOML: {cause}; {hint}") from None
    except (RecursionError, ValueError):
        raise ConfigError(f"{file}: a value is far too long or too deeply nested") from None


def _without_comment(line: str) -> str:
    return _STRING_OR_COMMENT.sub(lambda match: "" if match[0][0] == "#" else match[0], line)


def _hint(cause: str, line: str) -> str:
    if "overwrite" in cause and "=" in line:
        return "give each key once, and start each backend with its own [[backend]] line"
    hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line))
    return next(hints, 'a line is [table], key = "value" or a # comment')


def line_of(text: str, table: str, index: int, key: str | None) -> int | None:
    """The line of a key in the `index`th table of that name, or else of the table's header."""
    header = None
    seen, inside = -1, not table
    for number, line in enumerate(text.split("\n"), start=1):
        if opening := re.match(r"""\s*\[+["']?([^\]"']*)""", line):
            seen += fold(opening[1]) == table
            inside = fold(opening[1]) == table and seen == index
            if inside:
                header = number
            elif not table and fold(opening[1]) == key:
                return number
        elif inside and fold(line.partition("=")[0].strip().strip("\"'")) == key:
            return number
    return header
