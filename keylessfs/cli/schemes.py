"""`keylessfs schemes`: what each scheme costs, survives and leaks."""

import click

_EXAMPLES = """\b
Examples:
  keylessfs schemes
  keylessfs schemes --backends 14
"""


@click.command("schemes", epilog=_EXAMPLES)
@click.option(
    "--backends",
    type=click.IntRange(1, 64),
    default=5,
    show_default=True,
    metavar="N",
    help="A scheme that needs another number is shown on the nearest.",
)
def command(backends: int) -> None:
    """List the schemes: overhead, resilience and what each leaks."""
    from keylessfs.columns import columns
    from keylessfs.plan.candidates import example
    from keylessfs.plan.region import region
    from keylessfs.schemes import NAMES

    shown = [example(name, backends) for name in NAMES]
    rows = [("scheme", "threshold", "overhead", "(c, d, e)", "trade", "options")]
    for scheme in shown:
        survived = region(scheme)
        rows.append(
            (
                scheme.name,
                f"{scheme.threshold} of {scheme.shares}",
                f"{scheme.traits.overhead:.2f}x",
                f"({survived.vector.c}, {survived.vector.d}, {survived.vector.e})",
                survived.trade,
                " ".join(f"{key}={value}" for key, value in scheme.options.items()),
            )
        )
    page = click.HelpFormatter()
    page.write("\n".join(columns(rows)) + "\n\n")
    page.write_text("c backends may be read, d may lie and e may be lost, all at once.")
    with page.section("What each leaks"):
        weak = "Weak, so it needs --allow-weak. "
        page.write_dl([(s.name, weak * s.traits.weak + s.traits.secrecy) for s in shown])
    click.echo(page.getvalue(), nl=False)
