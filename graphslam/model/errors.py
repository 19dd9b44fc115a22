"""The exceptions that graphslam raises on purpose. Any other one is a bug."""


class GraphslamError(Exception):
    """A failure whose message is meant for the user."""


class InputError(GraphslamError, ValueError):
    """The user's data or options are at fault. The message says where, what, and the cure."""


class FormatError(InputError):
    """A file cannot be read or written. The message starts with the path and the line."""


class GraphError(InputError):
    """A variable or factor is unusable.

    `item` is its position among those given to one call, if the fault lies in one of them, and
    `reason` is the message without that position: a reader puts its own line number before it.
    """

    def __init__(self, reason: str, item: int | None = None) -> None:
        super().__init__(reason, item)
        self.reason = reason
        self.item = item

    def __str__(self) -> str:
        return self.reason if self.item is None else f"item {self.item}: {self.reason}"


def newer_format(path: object, version: int, newest: int) -> FormatError:
    return FormatError(
        f"{path} has format {version}, and this graphslam reads up to {newest}; upgrade it"
    )
