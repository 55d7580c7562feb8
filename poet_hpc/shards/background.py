"""Checks that run on a thread of their own, so that a reader need not wait for them."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any


class BackgroundChecks:
    """A check is a function that raises if it finds a fault. The first fault is kept, and raised to whoever asks."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "checksums")
        self._failure: Exception | None = None

    def submit(self, check: Callable[..., None], *arguments: Any) -> None:
        self._thread.submit(self._run, check, arguments)

    def _run(self, check: Callable[..., None], arguments: tuple[Any, ...]) -> None:
        try:
            check(*arguments)
        except Exception as error:
            self._failure = self._failure or error

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def wait(self) -> None:
        """Wait for every check submitted so far."""
        self._thread.submit(lambda: None).result()
        self.raise_failure()

    def close(self) -> None:
        """Drop the checks that have not begun."""
        self._thread.shutdown(cancel_futures=True)
