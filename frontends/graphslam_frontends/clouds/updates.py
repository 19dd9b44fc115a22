"""A map's graph, which grows by small graphs that can be sent as they come."""

from collections.abc import Callable

from graphslam.factors.graph import Graph


class GraphUpdates:
    """Add to `pending`, with factor ids from `new_id`, and then `flush`."""

    def __init__(self, send: Callable[[Graph], object] | None) -> None:
        self.whole, self.pending = Graph(3), Graph(3)
        self._send, self._factor_count = send, 0

    def new_id(self) -> int:
        self._factor_count += 1
        return self._factor_count - 1

    def flush(self) -> None:
        update, self.pending = self.pending, Graph(3)
        self.whole.extend(update)
        if self._send:
            self._send(update)
