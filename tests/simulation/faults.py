"""What befalls the disks."""

import trio

from tests.simulation.disks import flipped


def strike(world):
    pick = world.random
    if world.line and world.chance(0.4):
        drop_the_line(world)
        return
    disk = pick.choice(world.members)
    if world.theme == "swapping" and world.chance(0.7):
        trade_places(world)
        return
    if world.theme == "swapping" or world.chance(0.55):
        kind = pick.choice(["down", "down", "hung", "slow", "full", "full", "blind"])
        seconds = pick.choice([0.05, 1, 5, 15, 40])
        several = pick.sample(world.members, pick.randint(2, len(world.members)))
        for each in several if world.chance(0.3) else [disk]:
            if world.budget.detain(each):
                trouble(world, each, kind, seconds)
        return
    for each in pick.sample(world.members, 2) if world.budget.reckless else [disk]:
        if world.budget.harm(each):
            lie = pick.choice([_flip, _cut, _swap, _hide, _replay, _roll_back, _wipe, _garble])
            world.did(lie.__name__.strip("_"), each.name)
            lie(world, each)


def drop_the_line(world):
    """In silence, or with a router that says so."""
    kind, seconds = world.random.choice(["hung", "cut off"]), world.random.choice([1, 15, 45])
    world.did("outage")
    for disk in world.members:
        if world.budget.detain(disk):
            trouble(world, disk, kind, seconds)


def trade_places(world):
    """Two disks are plugged in again in the other order."""
    one, other = world.random.sample(world.config, 2)
    # The user who names a place in replace or reshape means the disk that is there.
    if not (world.unfinished and world.unfinished.names_places):
        for place in one, other:
            world.budget.detain(place.disk)
            trouble(world, place.disk, "moved", 0.001)
        one.disk, other.disk = other.disk, one.disk


def unplug(world, seconds):
    disk = world.random.choice(world.members)
    if world.budget.detain(disk):
        trouble(world, disk, "down", seconds)


def wipe(world):
    disk = world.random.choice(world.members)
    if world.budget.harm(disk):
        world.did("wipe", disk.name)
        _wipe(world, disk)


def blind_all(world):
    """For a while no data can be read, though commits still succeed."""
    for disk in world.members:
        if world.budget.detain(disk):
            trouble(world, disk, "blind", 0.2)


def back_up(world):
    for disk in world.members:
        if disk.backup is None or world.chance(0.3):
            disk.backup = dict(disk.objects)


def end_all(world):
    for disk in world.disks:
        disk.well_at = min(disk.well_at, trio.current_time())


def trouble(world, disk, kind, seconds):
    world.did(kind, disk.name, seconds)
    disk.trouble, disk.well_at = kind, trio.current_time() + seconds
    if kind == "full":
        world.fewest.let_go()  # gc may give up the older commit to make room
    disk.capacity = disk.used() + world.random.choice([0, 3000, 20_000])


def _victims(world, disk):
    odds = world.random.choice([0.2, 0.6, 1])
    return [name for name in sorted(disk.objects) if world.chance(odds) and disk.objects[name]]


def _flip(world, disk):
    for name in _victims(world, disk):
        data = disk.objects[name]
        disk.objects[name] = flipped(data, int(world.random.random() * len(data)))


def _cut(world, disk):
    for name in _victims(world, disk):
        data = disk.objects[name]
        disk.objects[name] = data[: int(world.random.random() * 0.9 * len(data))]


def _swap(world, disk):
    """With its own objects, or with another disk's."""
    source = world.random.choice([disk, *world.members])
    disk.has_posed |= source is not disk
    world.exposure.collude(disk, source)
    others = [source.objects[name] for name in sorted(source.objects)]
    for name in _victims(world, disk) if others else ():
        disk.objects[name] = world.random.choice(others)


def _hide(world, disk):
    disk.delete(_victims(world, disk))


def _replay(world, disk):
    for name, data in disk.written.items():
        if world.chance(0.7):
            disk.objects[name] = data
    disk.prepare(name.partition("/")[0] for name in disk.objects)


def _roll_back(world, disk):
    disk.objects = dict(disk.backup or {})
    disk.prepare(name.partition("/")[0] for name in disk.objects)


def _wipe(world, disk):
    disk.objects = {}
    disk.folders.clear()


def _garble(world, disk):
    trouble(world, disk, "garbling", world.random.choice([1, 15]))
