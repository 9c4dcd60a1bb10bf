"""keylessfs, but SIGUSR1 makes its first backend hang for ever."""

import signal

from keylessfs.backends import Backend
from keylessfs.backends.wrappers.faults import Faulty
from keylessfs.cli import main
from keylessfs.config import Config
from keylessfs.upkeep import access

_connect = access.backends_of


def _with_a_switch(config: Config) -> list[Backend]:
    first, *others = _connect(config)
    faulty = Faulty(first)
    signal.signal(signal.SIGUSR1, lambda *_: setattr(faulty, "hung", True))
    return [faulty, *others]


if __name__ == "__main__":
    access.backends_of = _with_a_switch
    main()
