"""Pages that fit gRPC's default limit of 4 MiB, and their tokens."""

import re
from collections.abc import Iterable
from typing import TypeVar

from google.protobuf.message import Message

from graphslam_services.refusals import Refusal
from graphslam_services.server.statuses import invalid

M = TypeVar("M", bound=Message)

MOST_BYTES = 3 * 2**20
MOST_ROWS = 5000  # spatial poses with covariances take 430 bytes each


def page_size(asked: int) -> int:
    return min(asked or MOST_ROWS, MOST_ROWS)


def fill_page(messages: Iterable[M], asked: int) -> tuple[list[M], bool]:
    """Return as many messages as fit, and whether there are more."""
    page: list[M] = []
    size = 0
    for message in messages:
        size += message.ByteSize()
        if page and (size > MOST_BYTES or len(page) == page_size(asked)):
            return page, True
        page.append(message)
    return page, False


def token(source: int, offset: int) -> str:
    """`source` identifies what is being paged through, so that a change is noticed."""
    return f"{source}.{offset}"


def offset_of(page_token: str, source: int) -> int:
    if not page_token:
        return 0
    parts = re.fullmatch(r"([0-9]{1,18})\.([0-9]{1,18})", page_token)
    if not parts:
        raise invalid("page_token is malformed; pass a next_page_token as it came")
    if int(parts[1]) != source:
        raise Refusal(
            "ABORTED", "ESTIMATE_CHANGED", "the data has changed; start at the first page"
        )
    return int(parts[2])
