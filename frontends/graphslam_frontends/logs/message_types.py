"""Deserialising a bag's messages, whether or not it stores their definitions."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from rosbags.interfaces import Connection, MessageDefinitionFormat
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from graphslam_frontends.logs.signatures import ZSTD_MAGIC, zstd

LIVOX = "livox CustomMsg"
_LIVOX_POINT = "uint32 offset_time, float32 x, float32 y, float32 z, uint8[3] attributes"
_LIVOX_SWEEP = (
    "std_msgs/Header header, uint64 timebase, uint32 point_num, uint8 lidar_id, uint8[3] rsvd, "
    "CustomPoint[] points"
)


def short_type(connection: Connection) -> str:
    """Return the type's name without its package. Livox's drivers have several packages."""
    package, *_, name = connection.msgtype.rpartition("/")
    return LIVOX if name == "CustomMsg" and "livox" in package else name


def deserializer(connection: Connection, *, ros1: bool) -> Callable[[bytes], Any]:
    """Each type stands alone, so a bad definition on another topic does no harm."""
    name, store = connection.msgtype, None
    with suppress(Exception):  # the parsers raise nearly anything
        store = _stored_types(name, connection.msgdef.format, connection.msgdef.data)
    if store is None:
        store = _standard_types(ros1)
        if short_type(connection) == LIVOX:
            point = name.replace("CustomMsg", "CustomPoint")
            for kind, fields in (point, _LIVOX_POINT), (name, _LIVOX_SWEEP):
                store.register(get_types_from_msg(fields.replace(", ", "\n"), kind))
    if ros1:
        return lambda raw: store.deserialize_ros1(raw, name)
    return lambda raw: store.deserialize_cdr(
        zstd.decompress(raw) if raw[: len(ZSTD_MAGIC)] == ZSTD_MAGIC else raw, name
    )


@cache
def _stored_types(name: str, form: MessageDefinitionFormat, text: str) -> Typestore | None:
    if not text.strip():
        return None
    store = get_typestore(Stores.EMPTY)
    if form is MessageDefinitionFormat.MSG:
        store.register(get_types_from_msg(text, name))
    else:
        for part in filter(str.strip, text.split("=" * 80 + "\n")):
            idl = part.partition("\n")[2] if part.startswith("IDL: ") else part
            store.register(get_types_from_idl(idl))
    store.get_msgdef(name)  # raises if a nested type is not defined
    return store


@cache
def _standard_types(ros1: bool) -> Typestore:
    """ROS 2 has stored definitions since Iron, which also gave `Range` another field."""
    return get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
