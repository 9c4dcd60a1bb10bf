"""Break lines between words, and never inside a command that is to be pasted."""

import re

_WORD = re.compile(r" *(?:`[^`]*`|[^ ])+")


def wrap(text: str, width: int) -> str:
    return "\n".join(row for line in text.split("\n") for row in _rows(line, width))


def _rows(line: str, width: int) -> list[str]:
    if len(line) <= width:
        return [line]
    # A table's row goes on under its last column, if that leaves room enough.
    starts = [gap.end() for gap in re.finditer(r"  +", line) if gap.end() <= width // 2]
    indent, rows = " " * max(starts, default=0), [""]
    for word in _WORD.findall(line):
        if rows[-1] and len(rows[-1] + word) > width:
            rows.append(indent + word.lstrip(" "))
        else:
            rows[-1] += word
    return rows
