from pathlib import Path

from keylessfs.cli.manpage import manpage
from tests.test_interface import COMMANDS

PAGE = (Path(__file__).parents[2] / "contrib/man/keylessfs.1").read_text()


def test_the_man_page_is_what_scripts_manpage_writes():
    assert manpage() == PAGE


def test_it_has_every_command_and_flag():
    text = PAGE.replace("\\-", "-")
    for command, usage in COMMANDS.items():
        if command.startswith("keylessfs ") and usage:
            section = text.partition(f'.SS "{command} ')[2].partition(".SS")[0]
            flags = [
                x for word in usage.split() for x in word.rstrip("=").split("|") if x[0] == "-"
            ]
            assert section and all(flag in section for flag in flags), command
