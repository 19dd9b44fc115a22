"""Read a graph of tagged lines, in whichever dialect or mixture of them it is."""

import re
from pathlib import Path

from graphslam.factors.graph import Graph
from graphslam.formats import g2o, pyfg, toro
from graphslam.formats.loading import Loader
from graphslam.formats.records import Records
from graphslam.formats.toro import DIALECT_NOTE, EXACT_SIGHTING
from graphslam.model.errors import FormatError


def read(text: str, path: Path, dialect: str | None) -> Graph:
    dialect = dialect or _stated_dialect(text, path)
    if dialect == "gtsam":
        text = re.sub(f"^BR .*{EXACT_SIGHTING}", "", text, flags=re.MULTILINE)
    records = Records(text, path)
    is_pyfg = pyfg.is_pyfg(text)
    tags = pyfg.TAGS if is_pyfg else {d: [*g2o.TAGS[d], *toro.TAGS[d]] for d in (2, 3)}
    spatial = records.has(*tags[3])
    if spatial and records.has(*tags[2]):
        line = max(records.first_line(*some) for some in tags.values())
        raise FormatError(f"{path}:{line}: 2D and 3D records are mixed; split the file in two")

    loader = Loader(path, 3 if spatial else 2)
    if is_pyfg:
        pyfg.read(records, loader)
    else:
        g2o.read(records, loader, as_gtsam=dialect == "gtsam")
        toro.read(records, loader, dialect)
        g2o.read_fixed(records, loader.graph)
    skipped = records.describe_unread()
    if not loader.graph.factors:
        found = f"unknown tags {skipped}" if skipped else "no edges"
        raise FormatError(f"{path}: the graph is empty, with {found}; pass a graph that has edges")
    if skipped:
        loader.warn(f"skipped tags that are not read: {skipped}; convert or remove them")
    return loader.finish()


def _stated_dialect(text: str, path: Path) -> str | None:
    """Find the note that our writers leave: on the last line, or in 0.1.0's files on the first."""
    stated = set(re.findall(rf"{DIALECT_NOTE}({'|'.join(toro.DIALECTS)})\b", text))
    if len(stated) > 1:
        names = " and ".join(sorted(stated))
        raise FormatError(f"{path}: it joins files of the dialects {names}; pass each by itself")
    return next(iter(stated), None)
