"""What may become of a backend's objects, on disk or in memory."""

import random
from collections.abc import MutableMapping
from pathlib import Path

KINDS = ("flipped", "cut short", "emptied", "lengthened", "garbage", "swapped", "deleted")


class Files(MutableMapping):
    """A directory backend's files by relative path, like a memory backend's `objects`."""

    def __init__(self, root):
        self.root = Path(root)

    def __iter__(self):
        paths = sorted(path for path in self.root.rglob("*") if path.is_file())
        return (str(path.relative_to(self.root)) for path in paths)

    def __len__(self):
        return sum(1 for _ in self)

    def __getitem__(self, name):
        try:
            return (self.root / name).read_bytes()
        except FileNotFoundError:
            raise KeyError(name) from None

    def __setitem__(self, name, data):
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).write_bytes(data)

    def __delitem__(self, name):
        (self.root / name).unlink()


def within(objects, folder):
    return [name for name in objects if name.startswith(f"{folder}/")]


def spoil(objects, kind=None, names=None, seed=0):
    """Damage every object, or those named: in one way, or each in a way of its own."""
    generator, before = random.Random(seed), dict(objects)
    for name in sorted(before if names is None else names):
        data, how = before[name], kind or generator.choice(KINDS)
        at = generator.randrange(len(data))
        if how == "deleted":
            del objects[name]
        elif how == "swapped":
            others = sorted(set(before.values()) - {data})
            objects[name] = generator.choice([x for x in others if len(x) == len(data)] or others)
        else:
            objects[name] = {
                "flipped": data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :],
                "cut short": data[:at],
                "emptied": b"",
                "lengthened": data + b"\0",
                "garbage": generator.randbytes(len(data)),
            }[how]
