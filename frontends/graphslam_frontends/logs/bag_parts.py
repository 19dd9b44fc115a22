"""Which files make up a bag, and which of them are missing."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path, PurePath

import yaml

from graphslam_frontends.logs.signatures import named_like_a_bag, suffix_of

_NUMBERED = re.compile(r"(.*)_([0-9]{1,4})(\.[a-z3.]+)")  # as a recorder names its parts


@dataclass
class BagListing:
    files: list[Path] = field(default_factory=list)
    missing: list[Path] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    """The messages of each topic, as `metadata.yaml` states them."""


def list_parts(paths: list[Path]) -> BagListing:
    """A recorder that was killed leaves no metadata, so a gap in the numbers also counts."""
    listing = BagListing()
    for path in paths:
        if path.is_dir():
            _add_folder(listing, path)
        else:
            listing.files.append(path)
    listing.files = list({file.resolve(): file for file in listing.files}.values())
    listing.missing = listing.missing or _gaps(listing.files)
    return listing


def _add_folder(listing: BagListing, folder: Path) -> None:
    names, counts = _metadata(folder)
    present: dict[str, Path] = {}
    for file in sorted(folder.iterdir()):  # a part sorts before its half-written compressed copy
        if file.is_file() and (named_like_a_bag(file) or suffix_of(file)):
            present.setdefault(file.name.removesuffix(".zstd"), file)
    listed = {name.removesuffix(".zstd"): name for name in names}
    if listed.keys() & present.keys():  # else the files were renamed
        listing.missing += [folder / name for key, name in listed.items() if key not in present]
        series = set(map(_series, listed))
        present = {name: file for name, file in present.items() if _series(name) in series}
    listing.files += present.values()
    listing.counts.update(counts)


def _metadata(folder: Path) -> tuple[list[str], dict[str, int]]:
    try:
        about = yaml.safe_load((folder / "metadata.yaml").read_bytes())
        about = about["rosbag2_bagfile_information"]
        return [PurePath(name).name for name in about["relative_file_paths"]], {
            topic["topic_metadata"]["name"]: int(topic["message_count"])
            for topic in about["topics_with_message_count"]
        }
    except (OSError, yaml.YAMLError, LookupError, TypeError, ValueError):
        return [], {}


def _series(name: str) -> str:
    match = _NUMBERED.fullmatch(name)
    return match[1] + match[3] if match else name


def _gaps(files: list[Path]) -> list[Path]:
    numbers: dict[tuple[Path, str, str], set[int]] = defaultdict(set)
    for file in files:
        if match := _NUMBERED.fullmatch(file.name.removesuffix(".zstd").removesuffix(".active")):
            numbers[file.parent, match[1], match[3]].add(int(match[2]))
    return [
        folder / f"{stem}_{number}{suffix}"
        for (folder, stem, suffix), present in numbers.items()
        for number in range(min(present), max(present))
        if number not in present
    ]
