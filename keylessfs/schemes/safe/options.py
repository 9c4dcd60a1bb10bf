"""The options of `safe`, and the threshold that follows from them."""

from dataclasses import dataclass

from keylessfs.errors import UsageError
from keylessfs.schemes.parameters import Request
from keylessfs.schemes.safe.goppa_key import LENGTHS, CodeSize, most_errors

PAPER = CodeSize(1024, 37)
NEEDS_NOISE = (
    "with noise=0, the public key of safe would decrypt as well as encrypt: "
    "use a volume with the option noise=t"
)


@dataclass(frozen=True, slots=True)
class Setting:
    shares: int
    size: CodeSize
    noise: int
    """Errors added to each block on purpose."""

    @property
    def columns(self) -> int:
        """Bits of each block in a share. A share that is dealt one fewer is filled up."""
        return -(-self.size.length // self.shares)

    @property
    def overhead(self) -> float:
        return self.shares * self.columns / (8 * self.size.block)

    @property
    def threshold(self) -> int:
        """The fewest shares that leave 2 * noise + erasures <= 2t, whichever they are."""
        spare = 2 * (self.size.errors - self.noise)
        each, longer = divmod(self.size.length, self.shares)
        losses = max(e for e in range(self.shares) if e * each + min(e, longer) <= spare)
        return self.shares - losses


def read_setting(request: Request, public: CodeSize | None) -> Setting:
    """The setting asked for. A public key brings its own code, and needs noise."""
    request.allow("length", "errors", "noise", key=True, public_key=True)
    lengths = [str(length) for length in LENGTHS]
    length = int(request.choice("length", str((public or PAPER).length), lengths))
    errors = request.integer(
        "errors", public.errors if public else _usual_errors(length), 2, most_errors(length)
    )
    size = CodeSize(length, errors)
    if public and public != size:
        raise UsageError(
            f"the public key is for length={public.length} errors={public.errors}, not "
            f"length={length} errors={errors}: use the key that belongs to this volume"
        )
    if request.options.get("noise") == "t":
        noise = errors
    else:
        noise = request.integer("noise", errors if public else 0, 0, errors)
    if public and not noise:
        raise UsageError(NEEDS_NOISE)
    setting = Setting(request.shares, size, noise)
    if request.threshold is not None and request.threshold != setting.threshold:
        raise UsageError(_other_threshold(setting, request.threshold))
    return setting


def _usual_errors(length: int) -> int:
    """The t that keeps the paper's rate."""
    checks = (PAPER.length - PAPER.dimension) * length / PAPER.length
    return round(checks / (length.bit_length() - 1))


def _other_threshold(setting: Setting, wanted: int) -> str:
    shares, size, noise = setting.shares, setting.size, setting.noise
    refusal = (
        f"safe with length={size.length} errors={size.errors} noise={noise} on {shares} backends "
        f"has threshold {setting.threshold}, not {wanted}: use {setting.threshold}, "
        "or leave the threshold out"
    )
    others = [
        Setting(shares, CodeSize(length, errors), noise)
        for length in LENGTHS
        for errors in range(max(2, noise), most_errors(length) + 1)
    ]
    nearest = min(
        others,
        key=lambda other: (
            abs(other.threshold - wanted),
            other.size.length != size.length,
            other.overhead,
        ),
    )
    if nearest.threshold >= setting.threshold:
        return refusal
    return (
        f"{refusal}. The nearest code is length={nearest.size.length} "
        f"errors={nearest.size.errors} noise={noise}, with threshold {nearest.threshold} "
        f"and {nearest.overhead:.1f} times the size"
    )
