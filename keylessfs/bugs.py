"""Log a bug without what the program was working on."""

import logging
import traceback

log = logging.getLogger(__name__)


def report_bug(doing: str, bug: BaseException) -> None:
    # The exception's own text may quote a file's name or content, so only its type is shown.
    while isinstance(bug, BaseExceptionGroup):
        bug = bug.exceptions[0]
    where = "".join(traceback.format_tb(bug.__traceback__))
    log.error("bug in %s: %s\n%s", doing, type(bug).__name__, where.rstrip())
