"""The stateful property test: see fleet_model.py.

GRAPHSLAM_SEQUENCES sets the count of sequences in the long run, and GRAPHSLAM_SEED the first seed.
"""

import os
from collections import Counter

import pytest

from graphslam.client import outbox
from tests.service.fleet_model import ACTIONS, Cohort

FIRST_SEED = int(os.environ.get("GRAPHSLAM_SEED", 0))
COHORT = 100  # sequences, each with two open streams
EVENTS = [
    ["backup", "kill", "restore"],
    ["kill", "backup", "restore"],
    ["backup", "restore", "restore"],
    ["backup", "restore", "backup", "restore"],
]


@pytest.fixture(autouse=True)
def short_memory(monkeypatch):
    """About five batches, so that a restore leaves gaps too."""
    monkeypatch.setattr(outbox, "KEPT_BYTES", 1200)


def test_a_few_sequences(tmp_path):
    counts = Cohort(tmp_path).run(range(FIRST_SEED, FIRST_SEED + 8), 20, ["backup", "restore"])
    assert counts["in the map"]


@pytest.mark.long
def test_many_sequences(tmp_path):
    seeds = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("GRAPHSLAM_SEQUENCES", COHORT)))
    counts = Counter()
    for number, start in enumerate(range(0, len(seeds), COHORT)):
        (folder := tmp_path / str(number)).mkdir()
        events = EVENTS[number % len(EVENTS)]
        counts += Cohort(folder).run(seeds[start : start + COHORT], 20, events)
    print(*(f"{count:7,}  {what}" for what, count in sorted(counts.items())), sep="\n")
    assert all(counts[what] for what in [*ACTIONS, "in the map", "trusted", "not trusted"])
