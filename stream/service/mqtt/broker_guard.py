"""Runs the embedded broker for as long as the service lives: `broker_guard.py LOCK COMMAND...`.

The service holds the other end of our standard input, so that closes however the service dies.
This is a script that needs only the standard library, because it must be small and start at once.
"""

import os
import signal
import sqlite3
import subprocess
import sys
import threading

_GRACE_S = 10


def _guard(lock: str, command: list[str]) -> int:
    # Held until the broker has gone, so that the next one cannot open its store too early.
    database = sqlite3.connect(lock, timeout=2 * _GRACE_S, isolation_level=None)
    database.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    broker = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    signal.signal(signal.SIGTERM, lambda *_: broker.terminate())

    def stop_with_service() -> None:
        os.read(0, 1)
        broker.terminate()
        threading.Event().wait(_GRACE_S)
        broker.kill()

    threading.Thread(target=stop_with_service, daemon=True).start()
    return broker.wait()


if __name__ == "__main__":
    sys.exit(_guard(sys.argv[1], sys.argv[2:]))
