import random

import pytest

from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.tree.btree import END, Tree, walk
from keylessfs.volume.tree.node import EMPTY, Node
from keylessfs.volume.tree.node_cache import NodeCache

NODE = 200


class Shelf:
    """Stores nodes in a list, and caches none."""

    def __init__(self):
        self.stored = []
        self.nodes = NodeCache(self.read, 0)

    async def read(self, pointer):
        return self.stored[int(pointer)]

    async def save(self, node):
        self.stored.append(node.stored(compress=False))
        return b"%d" % (len(self.stored) - 1), self.stored[-1]

    async def fold(self, tree):
        tree.begin_fold()
        await tree.finish_fold(self.save, NODE)


async def everything(tree):
    return [entry async for entries in tree.items() for entry in entries]


@pytest.mark.parametrize("seed", range(12))
async def test_it_behaves_as_a_dict_and_old_roots_never_change(seed):
    chance, shelf, model, kept = random.Random(seed), Shelf(), {}, []
    tree = Tree(EMPTY, shelf.nodes)

    def key():
        return b"%03d" % chance.randrange(600)

    def change():
        deleting = chance.random() < 0.4
        for each in sorted(model)[chance.randrange(600) :][:200] if deleting else ():
            tree.put(each, None)
            del model[each]
        for _ in range(chance.choice([1, 10, 200])):
            each, value = key(), chance.randbytes(chance.choice([0, 5, 5, 5, 5, 400]))
            tree.put(each, value)
            model[each] = value

    for _ in range(15):
        change()
        tree.begin_fold()
        kept.append((None, dict(model)))
        change()  # while the fold is under way
        for _ in range(10):
            low, limit = key(), chance.choice([1, 3, 100])
            assert await when_unblocked(tree.get, low) == model.get(low)
            expected = sorted(entry for entry in model.items() if entry[0] >= low)[:limit]
            assert await when_unblocked(tree.scan, low, END, limit) == expected
        kept[-1] = await tree.finish_fold(shelf.save, NODE), kept[-1][1]
        assert await everything(tree) == sorted(model.items())
    for root, then in kept:
        assert await everything(Tree(root, shelf.nodes)) == sorted(then.items())


async def test_one_change_rewrites_one_path_and_deleting_shrinks_the_tree():
    shelf = Shelf()
    tree = Tree(EMPTY, shelf.nodes)
    for number in range(5000):
        tree.put(b"%05d" % number, b"value")
    await shelf.fold(tree)
    before, height = len(shelf.stored), tree.root.level
    tree.put(b"02500", b"other")
    await shelf.fold(tree)
    assert 2 <= height == len(shelf.stored) - before <= 4

    for number in range(5000):
        if number % 100:
            tree.put(b"%05d" % number, None)
    await shelf.fold(tree)
    leaves = [leaf async for leaf in walk(tree.root, shelf.nodes, lambda _: True)]
    assert sum(len(leaf.keys) for leaf in leaves) == 50
    assert len(leaves) <= 25


async def test_a_tree_too_large_to_keep_parsed_is_still_read_only_once():
    shelf, reads = Shelf(), []
    tree = Tree(EMPTY, shelf.nodes)
    for number in range(5000):
        tree.put(b"%05d" % number, b"value")
    await shelf.fold(tree)

    async def read(pointer):
        reads.append(pointer)
        return await shelf.read(pointer)

    # Parsed, these entries would take over 500 KB.
    again = Tree(tree.root, NodeCache(read, 400_000))
    assert await everything(again) == await everything(again) == await everything(tree)
    assert len(reads) == len(set(reads)) > 100


async def test_an_unreadable_node_hides_its_own_keys_and_no_others():
    shelf = Shelf()
    tree = Tree(EMPTY, shelf.nodes)
    keys = {b"%05d" % number for number in range(1000)}
    for key in keys:
        tree.put(key, b"value")
    await shelf.fold(tree)
    gone = set(Node.parse(shelf.stored[7]).keys)
    shelf.stored[7], lost = b"rubbish", []
    found = {key async for entries in tree.items(lost=lost) for key, _ in entries}
    assert found == keys - gone
    assert {key for key in keys for low, high in lost if low <= key < high} == gone
