"""Pages that fit gRPC's default limit of 4 MiB, and their tokens."""

import re
from collections.abc import Iterable
from typing import TypeVar

from google.protobuf.message import Message

from graphslam.wire.encoding import MOST_BYTES
from graphslam_services.refusals import Refusal, invalid

M = TypeVar("M", bound=Message)

MOST_ROWS = 5000  # spatial poses with covariances take under 400 bytes each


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


def parse(page_token: str, first_source: int) -> tuple[int, int]:
    """Return a token's source and offset."""
    if not page_token:
        return first_source, 0
    parts = re.fullmatch(r"([0-9]{1,19})\.([0-9]{1,18})", page_token)
    if not parts:
        raise invalid("page_token is malformed; pass a next_page_token as it came")
    return int(parts[1]), int(parts[2])


def expired() -> Refusal:
    return Refusal("ABORTED", "PAGE_EXPIRED", "these pages are gone; start again at the first")
