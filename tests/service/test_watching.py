"""A watcher that applies each update holds just what the map holds."""

from collections import deque

import numpy as np
import pytest

from graphslam import Graph, Kind
from graphslam.client import Client
from graphslam_services.server.child import child_server
from graphslam_services.workers import history
from tests.worlds import chain, laps, world


class Mirror:
    def __init__(self, client, name):
        self.client, self.name, self.updates = client, name, client.watch(name, since_revision=0)
        self.poses, self.landmarks = set(), set()

    def check(self):
        """Catch up with the map, compare, and return the last update."""
        revision = self.client.get_map(self.name).revision
        for update in self.updates:
            if update.complete:
                self.poses, self.landmarks = set(), set()
            self.poses = self.poses.difference(update.removed_poses) | names(update.poses)
            self.landmarks = self.landmarks.difference(update.removed_landmarks)
            self.landmarks |= set(update.landmarks.ids.tolist())
            if update.revision == revision:
                break
        assert self.poses == names(self.client.poses(self.name))
        assert self.landmarks == set(self.client.landmarks(self.name).ids.tolist())
        return update


def names(poses):
    return set(zip(poses.robots.tolist(), poses.indices.tolist(), strict=True))


def test_merges_undos_and_marginalising_are_reported(client, name, rng):
    client.replay(name, world(rng, 2, [Kind.POINT])[0])
    client.add(name, chain(5), robot="scout")
    mirror = Mirror(client, name)
    assert mirror.check().complete
    merge = client.merge_landmarks(name, 1, 2)
    assert mirror.check().removed_landmarks == [2]
    client.undo(name, merge.id)
    assert 2 in mirror.check().landmarks.ids
    client.marginalize(name, poses=[("robot", 4), ("scout", 3)], landmarks=[0])
    update = mirror.check()
    assert (update.removed_poses, update.complete) == ([("robot", 4), ("scout", 3)], False)
    merge = client.merge_landmarks(name, 1, 2)
    client.landmarks(name)  # another reader sees it go, and the watcher only that it is back
    client.undo(name, merge.id)
    assert mirror.check().removed_landmarks == []


def test_pruning_is_reported(client, name, rng):
    client.replay(name, laps(rng, 2))
    mirror = Mirror(client, name)
    mirror.check()
    client.configure(name, lifelong=True)
    assert ("robot", 150) in mirror.check().removed_poses


@pytest.mark.long
def test_removals_come_in_pieces_that_fit_a_message(client, name):
    client.replay(name, chain(5200))
    mirror = Mirror(client, name)
    mirror.check()
    client.marginalize(name, poses=[("robot", index) for index in range(1, 5100)])
    assert len(mirror.check().removed_poses) == 5099


@pytest.mark.long
def test_what_went_while_the_watcher_was_away_is_reported(tmp_path):
    with child_server(tmp_path) as server:
        client = Client(server.address, patience_s=600)
        client.replay("m", chain(9))
        client.marginalize("m", poses=[("robot", 2)])
        mirror = Mirror(client, "m")
        mirror.check()
        with Client(server.address) as other:
            other.marginalize("m", poses=[("robot", 4)])
    with client, child_server(tmp_path, listen=server.address), Client(server.address) as other:
        other.delete_map("m")  # and its successor passes the revision that the watcher had
        for start in range(4):
            other.create_map("m", exist_ok=True)
            other.add("m", chain(1, start=start))
            other.poses("m")
        assert mirror.check().complete


@pytest.mark.parametrize("seed", range(5))
def test_any_watcher_of_any_history_ends_with_the_newest_variables(seed):
    rng, past, heard = np.random.default_rng(seed), history.History(), {0: set()}
    past._steps = deque(maxlen=8)
    for serial in range(1, 40):
        graph, ids = Graph(), np.flatnonzero(rng.random(12) < 0.7)
        graph.add_poses(ids, [0, 0, 0], robot="r", indices=ids)
        past.note(serial, serial // 2, graph)
        heard[serial] = set(ids.tolist())
        for earlier in heard:
            for change in past.since(earlier, 0), past.since(0, earlier // 2):
                kept = set() if change.complete else heard[earlier]
                kept = kept - {index for _, index in change.removed_poses}
                assert kept | set(ids[change.poses].tolist()) == heard[serial]
