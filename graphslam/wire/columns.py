"""Many small messages as few arrays, which numpy then checks at the cost of one."""

from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from graphslam.model.errors import GraphError


class FieldColumns:
    """The repeated fields of many messages of one type, end to end."""

    def __init__(self) -> None:
        self.count = 0
        self._arrays: dict[str, array[Any]] = {}
        self._sources: list[tuple[int, str]] = []

    def begin(self, where: str, message: Any, **id_columns: Sequence[int]) -> None:
        self._message, self._added = message, len(id_columns["ids"])
        self._sources.append((self.count, where))
        self.count += self._added
        for name, ids in id_columns.items():
            self._arrays.setdefault(name, array("Q")).extend(ids)

    def take(self, **fields: tuple[int, Sequence[float] | None]) -> None:
        """Append fields, each given by its values for an item and its default, if it has one."""
        for name, (size, default) in fields.items():
            values = getattr(self._message, name)[:]
            if default is not None and not values:
                values = [*default] * self._added
            elif len(values) != self._added * size:
                raise GraphError(
                    f"{self._sources[-1][1]}: {name} has {len(values)} values; "
                    f"{self._added} items need {size} each"
                )
            self._arrays.setdefault(name, array("d")).fromlist(values)

    def __getitem__(self, name: str) -> Any:
        return np.asarray(self._arrays[name]).view(self._arrays[name].typecode.replace("Q", "u8"))

    def rows(self, name: str, size: int = -1) -> Any:
        return self[name].reshape(self.count, size)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name a bad item by its field in its batch."""
        try:
            yield
        except GraphError as error:
            start, where = [s for s in self._sources if s[0] <= (error.item or 0)][-1]
            item = "" if error.item is None else f", item {error.item - start}"
            raise GraphError(f"{where}{item}: {error.reason}") from None
