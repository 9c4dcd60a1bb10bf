"""CONFIG: a volume's TOML file, or a directory on which the volume is mounted."""

import sys
from pathlib import Path
from typing import Any

import click


class _Config(click.Path):  # type: ignore[type-arg, unused-ignore]
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        from keylessfs.control import mount_table

        completing = ctx is not None and ctx.resilient_parsing
        # The mount table comes first, since a look at the path would wait for a stuck mount.
        if sys.platform == "linux" and not completing:
            if mounted := mount_table.find(mount_table.canonical(value)):
                from keylessfs.cli.running import run
                from keylessfs.control.mounted_config import config_of

                return run(lambda: config_of(mounted))
        if Path(value).is_dir():
            self.fail(
                f"no volume is mounted on {click.format_filename(value)}. "
                "Mount it there, or give the volume's TOML file.",
                param,
                ctx,
            )
        return Path(value)


CONFIG = click.argument("config", type=_Config(dir_okay=False))
NEW_CONFIG = click.argument("config", type=click.Path(dir_okay=False, path_type=Path))
