"""Which mixes of read, lying and lost backends a setting survives."""

from dataclasses import dataclass

from keylessfs.schemes.base import Resilience, Scheme


@dataclass(frozen=True, slots=True)
class Region:
    """Every vector with c <= privacy, d <= liars and liar_cost * d + e <= spare."""

    backends: int
    privacy: int
    spare: int
    liars: int
    liar_cost: int

    @classmethod
    def of_volume(cls, backends: int, threshold: int, privacy: int) -> "Region":
        """Tags expose a liar, who then counts as lost. `threshold` liars could forge the tags."""
        spare = backends - threshold
        return cls(backends, privacy, spare, min(spare, threshold - 1), liar_cost=1)

    @classmethod
    def of_code(cls, backends: int, threshold: int, privacy: int) -> "Region":
        """Without tags, it takes one spare share to find a liar and another to replace it."""
        spare = backends - threshold
        return cls(backends, privacy, spare, spare // 2, liar_cost=2)

    def losses(self, liars: int) -> int:
        """The most backends that may be lost while this many lie. Negative if that is too many."""
        return self.spare - self.liar_cost * liars if liars <= self.liars else -1

    def __contains__(self, vector: Resilience) -> bool:
        return vector.c <= self.privacy and vector.e <= self.losses(vector.d)

    @property
    def vector(self) -> Resilience:
        """The point of the region's edge where d and e are most even, losses being likelier."""
        d = min(self.liars, self.spare // (self.liar_cost + 1))
        return Resilience(self.privacy, d, self.losses(d))

    @property
    def trade(self) -> str:
        if not self.liars:
            return f"d = 0, e <= {self.spare}" if self.spare else "d = e = 0"
        bound = f"{self.liar_cost if self.liar_cost > 1 else ''}d + e <= {self.spare}"
        capped = self.liars < self.spare // self.liar_cost
        return f"{bound}, d <= {self.liars}" if capped else bound


def region(scheme: Scheme) -> Region:
    return Region.of_volume(scheme.shares, scheme.threshold, scheme.traits.privacy)


def resilience(scheme: Scheme) -> Resilience:
    """The vector of a volume on this scheme."""
    return region(scheme).vector


def in_plain_words(scheme: Scheme) -> str:
    survived = region(scheme)

    def some(count: int, noun: str) -> str:
        return f"any {count}{noun}{'s' * bool(noun and count > 1)}"

    lost = f"{some(survived.spare, ' backend') if survived.spare else 'no backend'} may be lost"
    if not survived.privacy:
        return f"{lost}, and even one backend may reveal something of your files"
    return f"{lost}, and {some(survived.privacy, '')} may be read without revealing your files"


def describe(scheme: Scheme) -> str:
    """The volume's vector in one line, with the trade between d and e."""
    survived = region(scheme)
    c, d, e = survived.privacy, survived.vector.d, survived.vector.e
    trade = f"; or any {survived.trade}" if survived.liars else ""
    return f"(c, d, e) = ({c}, {d}, {e}): {c} may be read, {d} lie and {e} be lost, at once{trade}"
