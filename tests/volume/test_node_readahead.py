from keylessfs.volume.node_readahead import NodeReadahead


def test_a_long_scan_finds_its_nodes_asked_for_in_few_steps():
    siblings, readahead = [b"%d" % number for number in range(450)], NodeReadahead()
    asked, steps = set(), 0
    for at, pointer in enumerate(siblings):
        assert at < 3 or pointer in asked
        new = set(readahead.along_with(pointer, siblings)) - asked
        asked, steps = asked | new, steps + bool(new)
        assert len(asked) <= 5 * at + 32
    assert steps <= 10
