"""The form of object names, and how many of them travel together."""

import re

PAGE = 1000

is_word = re.compile(r"[a-z0-9]+").fullmatch
_match_name = re.compile(r"([a-z0-9]+)/([a-z0-9]+)").fullmatch


def split(name: str) -> tuple[str, str]:
    """An object's folder and its name within it. Refuses whatever could lead elsewhere."""
    match = _match_name(name)
    if match is None:
        raise ValueError(f"{name!r} is not folder/name in lower-case letters and digits")
    return match[1], match[2]


def check_folder(folder: str) -> None:
    if not is_word(folder):
        raise ValueError(f"the folder {folder!r} is not all lower-case letters and digits")
