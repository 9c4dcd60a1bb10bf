"""The man page, in roff, from the commands' own help."""

import inspect
from collections.abc import Iterator

import click

from keylessfs.cli.program import program


def _escaped(text: str) -> str:
    lines = text.replace("\\", "\\e").replace("-", "\\-").replace("`", "").splitlines()
    return "\n".join(f"\\&{line}" if line.startswith((".", "'")) else line for line in lines)


def _paragraphs(text: str | None) -> Iterator[str]:
    for paragraph in filter(None, inspect.cleandoc(text or "").split("\n\n")):
        verbatim = paragraph.startswith("\b")
        body = _escaped(paragraph.removeprefix("\b").strip("\n"))
        yield f".PP\n.nf\n{body}\n.fi" if verbatim else f".PP\n{body}"


def _described(command: click.Command, context: click.Context) -> Iterator[str]:
    yield from _paragraphs(command.help)
    for parameter in command.params:
        if isinstance(parameter, click.Option) and (record := parameter.get_help_record(context)):
            yield f".TP\n\\fB{_escaped(record[0])}\\fR\n{_escaped(record[1])}"
    yield from _paragraphs(command.epilog)


def _commands(group: click.Group, outer: click.Context) -> Iterator[str]:
    for name, command in group.commands.items():
        context = click.Context(command, outer, name)
        if isinstance(command, click.Group):
            yield from _commands(command, context)
        else:
            path = f"{outer.info_name} {name}" if outer.parent else name
            usage = " ".join(["keylessfs", path, *command.collect_usage_pieces(context)])
            yield f'.SS "{_escaped(usage)}"'
            yield from _described(command, context)


def manpage() -> str:
    context = click.Context(program, info_name="keylessfs")
    parts = [
        ".TH KEYLESSFS 1",
        ".SH NAME",
        "keylessfs \\- a filesystem kept as shares on several backends, with no key",
        ".SH SYNOPSIS",
        "\\fBkeylessfs\\fR \\fICOMMAND\\fR [\\fIARGUMENTS\\fR]",
        ".SH DESCRIPTION",
        *_described(program, context),
        ".PP",
        "CONFIG is the volume's TOML file, or a directory on which you have mounted the volume.",
        ".SH COMMANDS",
        *_commands(program, context),
    ]
    return "\n".join(parts) + "\n"
