"""A thread that works one step ahead of its caller."""

import queue
import threading
from collections.abc import Callable, Generator
from typing import Any


def read_ahead(read: Callable[[int], Any], count: int) -> Generator[Any, None, None]:
    """Yields read(0), read(1) and so on; each starts when the one before is handed over.

    Closing the generator ends the thread. The queues are written in C, so Ctrl-C cannot leave one
    of their locks held.
    """
    requests: queue.SimpleQueue[int | None] = queue.SimpleQueue()
    answers: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()

    def serve() -> None:
        for index in iter(requests.get, None):
            try:
                answers.put((read(index), None))
            except BaseException as error:
                answers.put((None, error))

    thread = threading.Thread(target=serve, name="gpurandla-read", daemon=True)
    try:
        thread.start()
        requests.put(0)
        for index in range(1, count + 1):
            value, error = answers.get()
            if error:
                raise error
            requests.put(index if index < count else None)
            yield value
    finally:
        requests.put(None)
        if thread.is_alive():
            thread.join()
