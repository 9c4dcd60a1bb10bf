import signal
import threading

import pytest
import trio

from keylessfs.backends.threads import Threads


def test_ctrl_c_while_a_job_is_handed_over_is_an_interruption_and_no_crash(monkeypatch):
    submit, finished = Threads._submit, threading.Event()

    def interrupted(threads, job):
        submit(threads, job)
        signal.raise_signal(signal.SIGINT)

    async def main():
        try:
            await Threads("test", 1).run(finished.set)
        finally:
            with trio.CancelScope(shield=True):
                assert finished.wait(30)
                # A stray result for this task would arrive here.
                await trio.sleep(0.05)

    monkeypatch.setattr(Threads, "_submit", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            trio.run(main)
    finally:
        signal.signal(signal.SIGINT, previous)
