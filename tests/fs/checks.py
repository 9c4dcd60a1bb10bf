from keylessfs.progress import silent
from keylessfs.upkeep.fsck.tree_check import TreeCheck
from tests.memory import Rig


async def problems(fs):
    """What fsck finds wrong with the tree."""
    structure = TreeCheck(fs.volume._state.view, fs.volume.files, {}, silent)
    await structure.check(0)
    return structure.problems


async def records(fs):
    return sum([len(entries) async for entries in fs.volume.files.items()])


def after_a_crash(rig):
    """A rig that holds what this one's backends hold at this moment."""
    copy = Rig(len(rig.disks))
    copy.settings = rig.settings
    for disk, original in zip(copy.disks, rig.disks, strict=True):
        disk.objects, disk.folders = dict(original.objects), set(original.folders)
    return copy
