"""All that one seed decides and owns: disks, machines, the models and the trace."""

import dataclasses
import random
from collections import Counter

import trio

from keylessfs.store.host import Host
from keylessfs.volume.settings import Settings, Sizes
from tests.shared_line import SharedLine
from tests.simulation import codings
from tests.simulation.budget import Budget
from tests.simulation.disks import Disk, Place
from tests.simulation.exposure import Exposure
from tests.simulation.fewest import Fewest
from tests.simulation.model import Model

THEMES = {
    "any": 16,
    "collecting": 9,
    "rivals": 9,
    "rearranging": 8,
    "mounting": 9,
    "lagging": 8,
    "swapping": 7,
    "fencing": 6,
    "impostors": 8,
    "outdated": 7,
    "forks": 9,
    "rollback": 2,
    "inbox": 2,
}
_OWN_STORY = "forks", "rollback", "inbox"


class World:
    def __init__(self, seed, lined=False, shared=False):
        self.random = pick = random.Random(seed)
        self.trace = []
        self.tally = Counter()
        self.model = Model()
        self.nursery = self.checks = self.secret = self.broken = self.notes = None
        self.machines = []
        self.written = []
        """What files were given, so that later ones can repeat it."""
        self.writer_of = {}
        """The machine that took each epoch."""
        self.disks = []
        self.calls = 0
        self.quiet_at = 0.0
        """When the last late request lands."""
        self.unfinished = None
        """A replace, reshape or refresh that has to be run again."""
        self.only_host = None
        """While a reshape drops the key file, only the host that began it knows that for true."""

        (self.theme,) = pick.choices(list(THEMES), list(THEMES.values()))
        """Rare meetings of faults become common in the seeds that dwell on them."""
        if shared:
            self.theme = "sharing"
        self.coding = codings.draw(pick, self.theme)
        self.config = [self.new_place() for _ in range(self.coding.count)]
        self.former_configs = []
        # A blank disk at another's place can't be told from that one, so moved disks do not lie.
        honest = self.theme in ("swapping", *_OWN_STORY)
        self.budget = Budget(self, self.coding.shape, reckless=not honest and self.chance(0.1))
        self.exposure, self.fewest = Exposure(self), Fewest(self)
        self.exposure.chosen.add(self.coding.terms)
        if self.theme not in _OWN_STORY and self.chance(0.5 if self.theme == "lagging" else 0.1):
            far = pick.choice(self.members)
            far.distance, far.rate = pick.choice([0.1, 0.4, 0.9]), pick.choice([30e3, 1e6])
            self.budget.detain(far)
        self.latency = pick.choice([0, 0, 0.002, 0.02])
        self.tears = not honest and pick.random() < 0.3
        self.peeks = pick.random() < 0.5
        pack = pick.choice([8, 16, 32]) << 10
        self.settings = Settings(
            cache_size=pick.choice([0, 8 << 10, 1 << 20]),
            compression=pick.random() < 0.7,
            sizes=Sizes(
                pack=pack,
                block=pick.choice([pack, pack // 2]),
                node=pick.choice([160, 400, 1024, 4096]),
                inline=pick.choice([0, 2000, 16 << 10]),
                chain=pick.choice([2, 4, 16]),
                journal=pick.choice([4 << 10, 64 << 10]),
                changes=pick.choice([4 << 10, 64 << 10, 64 << 10]),
                garbage=pick.choice([16 << 10, 1 << 20, 1 << 20]),
                packs_a_pass=pick.choice([2, 64]),
                chunk=(4 << 10, 16 << 10)[seed % 2],
                segment=(2, 4, 64)[seed % 3],
                segments=(3, 64, 64, 64, 64)[seed % 5],
            ),
        )
        self.line = None
        """If there is one, all places are remote, and every request crosses it."""
        if lined:
            up, down = pick.choice([(62e3, 500e3), (250e3, 2e6), (2.5e6, 12.5e6)])
            self.line = SharedLine(up, down, pick.choice([0.01, 0.06]), slice_size=4 << 10)
            limit = pick.choice([None, None, 50_000])
            self.settings = dataclasses.replace(
                self.settings,
                patience=300 if shared else pick.choice([0, 20, 300, 300]),
                upload_limit=limit,
                download_limit=limit,
            )

    @property
    def members(self):
        return [place.disk for place in self.config]

    def new_place(self):
        disk = Disk(len(self.disks))
        disk.tells_space = self.random.random() < 0.5
        disk.is_bucket = self.theme != "swapping" and self.chance(0.2)
        self.disks.append(disk)
        return Place(disk)

    def reconfigure(self, config):
        for place in self.config:
            if place not in config:
                self.exposure.retire(place.disk)
        self.config = config

    def settings_of_a_stranger(self):
        """For a reader that has no note, and no part in the story."""
        host = Host(random=self.random.randbytes, now=lambda: 0, threads=None)
        return dataclasses.replace(
            self.settings, host=host, cache_size=1 << 20, keys=self.coding.keys
        )

    def stop(self, violation):
        self.broken = self.broken or violation
        self.nursery.cancel_scope.cancel()

    async def settle(self):
        """Wait until every request that is late has landed."""
        await trio.sleep_until(max(self.quiet_at, trio.current_time()) + 0.001)

    def record(self, *words):
        self.trace.append((trio.current_time(), *words))

    def did(self, what, *details):
        self.tally[what] += 1
        self.record("--", what, *details)

    def chance(self, odds):
        return self.random.random() < odds

    def later(self, seconds, effect):
        async def wait():
            await trio.sleep(seconds)
            effect()

        self.quiet_at = max(self.quiet_at, trio.current_time() + seconds)
        self.nursery.start_soon(wait)
