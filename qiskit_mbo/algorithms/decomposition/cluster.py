"""A Dask client as an executor, and whether its scheduler is still there."""

import math
from concurrent.futures import Future
from typing import Any

_PING_SECONDS = 10


class Cluster:
    """Dask waits for a scheduler that has gone, in some cases for ever. So this one asks."""

    def __init__(self, client: Any) -> None:
        self._client, self._executor = client, client.get_executor(pure=False)

    def submit(self, *arguments: Any) -> Future[Any]:
        return self._executor.submit(*arguments)

    @property
    def is_connected(self) -> bool:
        return self._client.status == "running"

    def threads(self, seconds: float | None = None) -> int | None:
        """The threads of all workers, or ``None`` if the scheduler does not answer."""
        if not self.is_connected:
            return None
        try:
            ask, patience = self._client.scheduler.ncores, min(seconds or math.inf, _PING_SECONDS)
            return sum(self._client.sync(ask, callback_timeout=patience).values())
        except (OSError, RuntimeError, AttributeError):  # The last if it has just disconnected.
            return None
