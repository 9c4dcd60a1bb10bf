"""Refuse to write under a layout that is weaker than the user has reason to expect."""

from collections.abc import Sequence
from hmac import compare_digest

from blake3 import blake3

from keylessfs import schemes
from keylessfs.errors import UsageError
from keylessfs.schemes.base import Scheme
from keylessfs.store.codec import UserKeys
from keylessfs.store.membership import named_layouts
from keylessfs.store.objects import Store
from keylessfs.store.records import Layout, encode
from keylessfs.store.secret import derive
from keylessfs.volume.errors import Downgrade
from keylessfs.volume.history.local_state import LocalState
from keylessfs.volume.records import Coding
from keylessfs.volume.settings import Declared

_PROOF = 16
_TWO_SETTINGS = (
    " If you are then asked for the present setting again, finish the reshape on the machine that "
    'began it, or see "Reshape" in the manual.'
)


def consent(store: Store, layout: Layout, salt: bytes) -> bytes:
    """Only the key's holder can make this. `salt` is the one that the key was used with."""
    master = UserKeys(store.user.key, salt=salt).master
    if master is None:
        return b""
    message = store.secret.volume_id + encode(layout)
    return blake3(message, key=derive("key consent", master)).digest(_PROOF) + salt


def _may_drop_key(
    store: Store, layout: Layout, codings: Sequence[Coding], note: LocalState, declared: Declared
) -> bool:
    # The backends can keep a proof for ever, so it lapses once the volume has a key file again.
    lapsed = any(later.key_check and later.id >= layout.id for later in note.layouts)
    for proof in (coding.consent for coding in codings if coding.layout == layout and not lapsed):
        if proof and compare_digest(proof, consent(store, layout, proof[_PROOF:])):
            return True
    stated = declared.scheme is not None and _is_declared(layout, declared)
    return stated and not _scheme(layout).traits.master_key


def require_no_downgrade(
    store: Store,
    layouts: Sequence[Layout],
    codings: Sequence[Coding],
    note: LocalState,
    declared: Declared,
) -> None:
    """`layouts` are those that would be written in, and `codings` those of the head."""
    for layout in layouts:
        known, seen = layout in note.layouts, [layout, *note.all_layouts]
        drops_key = (store.user.key or store.user.public_key) and not layout.key_check
        if known:
            # A reshape puts a new key file in the config at its start, and the scheme at its end.
            had_key = any(x.key_check for x in seen)
            gained = declared.scheme not in (None, layout.scheme) and not had_key
            drops_key = drops_key and gained
        if drops_key and not _may_drop_key(store, layout, codings, note, declared):
            raise Downgrade(
                "the config names a key file, but the backends show a volume that they alone can "
                "open. If you reshaped it so, state its new scheme and threshold in the config, or "
                "remove `key_file` and `public_key_file`. If not, a backend is lying: keep the key "
                "file, and replace that backend."
            )
        if not known and note.layouts and _is_weaker(layout, note.layouts[-1]):
            cause = (
                f"which is weaker than the {_words(note.layouts[-1])} that this machine last used"
            )
        elif not note.layouts and _may_be_outvoted(store, layout):
            cause = "and too few of the listed backends answer to confirm it"
        elif (declared.threshold or 0) > max(x.threshold for x in seen):
            # Fewer than the present threshold may be enough to replay the volume as it once was.
            cause = f"though the config states a threshold of {declared.threshold}"
        elif _states_more_privacy(declared, seen):
            cause = f"though the config states {declared.scheme}, which keeps more secret"
        else:
            continue
        if not _is_declared(layout, declared):
            keys = {"scheme": f'"{layout.scheme}"', "threshold": layout.threshold}
            keys |= {key: f'"{value}"' for key, value in layout.options}
            raise Downgrade(
                f"the backends show the volume as {_words(layout)}, {cause}. If that is right, set "
                f"{', '.join(f'{key} = {value}' for key, value in keys.items())} under [volume]."
                + _TWO_SETTINGS
                * any(_is_declared(other, declared) for other in layouts)
            )


def _words(layout: Layout) -> str:
    return f"{layout.scheme} {layout.threshold} of {len(layout.members)}"


def _scheme(layout: Layout) -> Scheme:
    return schemes.create(
        layout.scheme, len(layout.members), layout.threshold, dict(layout.options)
    )


def _is_weaker(layout: Layout, than: Layout) -> bool:
    new, old = _scheme(layout).traits, _scheme(than).traits
    lost_cipher = old.cipher and not new.cipher and new.weak
    return (
        layout.threshold < than.threshold
        or new.privacy < old.privacy
        or new.weak > old.weak
        or lost_cipher
    )


def _states_more_privacy(declared: Declared, seen: Sequence[Layout]) -> bool:
    """Than any of these layouts has. The first is the one that the backends show."""
    shown = seen[0]
    same = declared.scheme == shown.scheme and dict(shown.options) == declared.options
    if declared.scheme is None or same:
        return False
    threshold = declared.threshold or shown.threshold
    try:
        meant = schemes.create(declared.scheme, len(shown.members), threshold, declared.options)
    except UsageError:
        # It is for another number of backends, but is no consent to another scheme that is weak.
        privacy = int(declared.scheme != shown.scheme)
    else:
        privacy = meant.traits.privacy
    return all(_scheme(layout).traits.privacy < privacy for layout in seen)


def _may_be_outvoted(store: Store, layout: Layout) -> bool:
    conns = store.roster.conns
    naming = sum(layout in named_layouts(conn) for conn in conns)
    return sum(not conn.anchors for conn in conns) >= naming


def _is_declared(layout: Layout, declared: Declared) -> bool:
    name = declared.scheme or schemes.DEFAULT
    if (name, declared.threshold) != (layout.scheme, layout.threshold):
        return False
    try:
        meant = schemes.create(name, len(layout.members), layout.threshold, declared.options)
    except UsageError:
        return False  # the config's options are not this layout's
    return dict(meant.options) == dict(layout.options)
