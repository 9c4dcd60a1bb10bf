"""`keylessfs init`."""

import dataclasses
import os
import shlex
from pathlib import Path

import click

from keylessfs.cli.config_argument import NEW_CONFIG
from keylessfs.cli.running import run
from keylessfs.cli.terminal import say, say_name, sentence, troubles_told_once, warn
from keylessfs.errors import Error, UsageError

_EXAMPLES = """\b
Examples:
  keylessfs init vault.toml --backend ~/a --backend /media/usb --backend /mnt/nas/vault
  keylessfs init vault.toml --scheme perfect --threshold 2 --backend a --backend b --backend c
  keylessfs init vault.toml --backend ~/a --backend sftp://nas/~/b --backend rclone:drive:c
  keylessfs init vault.toml        (on the backends of a config that you wrote)
"""
_KEY_FILES = ("key_file", "public_key_file")

THRESHOLD = click.option(
    "--threshold", type=click.IntRange(1), metavar="M", help="How many backends give all back."
)
SCHEME = click.option("--scheme", metavar="NAME", help="See `keylessfs schemes`.")
OPTIONS = click.option(
    "--option", "options", multiple=True, metavar="KEY=VALUE", help="An option of the scheme."
)
ALLOW_WEAK = click.option("--allow-weak", is_flag=True, help="Accept a setting that leaks.")


@click.command("init", epilog=_EXAMPLES)
@NEW_CONFIG
@click.option(
    "--backend", "urls", multiple=True, metavar="URL", help="A path, s3://, sftp:// or rclone: URL."
)
@THRESHOLD
@SCHEME
@OPTIONS
@ALLOW_WEAK
def command(
    config: Path,
    urls: tuple[str, ...],
    threshold: int | None,
    scheme: str | None,
    options: tuple[str, ...],
    allow_weak: bool,
) -> None:
    """Make a new volume.

    With --backend, writes CONFIG and creates the directories. The default threshold is a majority.
    """
    from keylessfs import config as configs
    from keylessfs import plan
    from keylessfs.upkeep.membership.initialization import found
    from keylessfs.upkeep.shared_disks import shared_disks

    if not urls and not config.exists():
        raise UsageError(f"there is no {config}. Name the backends with --backend, or write it.")
    if urls and os.path.lexists(config):
        raise Error(f"{config} exists. Leave out --backend to use it, or choose another name.")
    if len(urls) > configs.MAX_BACKENDS:
        raise UsageError(f"a volume has at most {configs.MAX_BACKENDS} backends, not {len(urls)}")
    listed = configs.load(config, new=True) if not urls else configs.Config(config, ())
    locations = list(listed.backends)
    chosen, files = split_options(options)
    try:
        for url in urls:
            locations.append(configs.locate(url, Path.cwd(), [each.name for each in locations]))
    except configs.ConfigError as error:
        raise UsageError(str(error)) from None
    wanted = dataclasses.replace(
        listed,
        backends=tuple(locations),
        threshold=threshold or listed.threshold,
        scheme=scheme.strip().lower() if scheme else listed.scheme,
        options={**listed.options, **chosen},
        allow_weak=allow_weak or listed.allow_weak,
        key_file=files.get("key_file", listed.key_file),
        public_key_file=files.get("public_key_file", listed.public_key_file),
    )
    with troubles_told_once():
        founded = run(lambda: found(wanted, write_config=bool(urls)))
    if files and not urls:
        configs.update_volume(config, {key: str(path) for key, path in files.items()})
    made = founded.scheme
    say(f"Made volume {founded.id}: {made.name}, any {made.threshold} of {made.shares} backends.")
    say(f"{sentence(plan.in_plain_words(made))}.")
    say(made.traits.secrecy)
    say(plan.describe(made))
    for note in run(lambda: shared_disks(wanted.backends, made.shares, made.threshold)):
        say(sentence(note), "yellow")
    warn(founded.warnings)
    say_name(f"Next: keylessfs mount {shlex.quote(str(config))} DIR")


def split_options(options: tuple[str, ...]) -> tuple[dict[str, str], dict[str, Path]]:
    """The scheme's own options, and the key files."""
    from keylessfs.config import ConfigError, parse_options

    own, files = [], {}
    for option in options:
        key, _, value = option.partition("=")
        key = key.strip().lower().replace("-", "_")
        if key not in _KEY_FILES:
            own.append(option)
        elif value:
            files[key] = Path(value).expanduser().absolute()
        else:
            raise UsageError(f"{key} needs a path, as in --option {key}=vault.key")
    try:
        return parse_options(own), files
    except ConfigError as error:
        raise UsageError(str(error)) from None
