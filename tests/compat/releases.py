"""Which inputs an older memcached answers differently from 1.6.45, and so cannot be the reference for."""

from collections.abc import Callable

from differences import VERSION
from servers import CheckError
from steps import Step

OLD_VERSION = "1.6.18"

NEW_FLAGS = {"mg": "ECx", "ms": "EsNx", "md": "Ex", "ma": "Ex"}

STORAGE = {"set", "add", "replace", "append", "prepend", "cas"}
CHANGED_FOR_ALL = {"bad chunk", "cut short", "extra word", "leading space", "many flags", "odd length", "odd number"}
CHANGED_FOR_SOME = {
    "bad base64": {"md"},
    "bare newline": {"mn"},
    "long key": STORAGE | {"ms", "ma"},
    "not a number": STORAGE | {"md"},
    "repeated flag": {"md"},
}
"""The rewritten parser of 1.6.45 words these refusals differently, or skips the value after them."""


def changed(step: Step) -> bool:
    """Whether 1.6.18 and 1.6.45 may disagree on the step's reply or effect."""
    words, verb, flags = step.words, step.verb, set(step.flags)
    # Base64 can take a key over the limit.
    faults = {step.fault, "long key" if words[1:] and len(words[1]) > 250 else ""}
    return bool(
        flags & set(NEW_FLAGS.get(verb, ""))
        or faults & CHANGED_FOR_ALL
        or any(verb in CHANGED_FOR_SOME.get(fault, ()) for fault in faults)
        # 1.6.45 tells a flag that is not a letter from an unknown one.
        or (step.fault == "unknown flag" and (verb == "md" or not all(map(str.isascii, flags)) or flags & set("!7")))
        # It calls a very short line malformed, and lets noreply silence an unknown command.
        or (step.fault == "no command" and (len(step.request) < 4 or b"noreply" in words))
        # It takes a last word "noreply" for the option even where the key should be.
        or words == [b"delete", b"noreply"]
        # It keeps quiet when ma creates an item.
        or (verb == "ma" and flags >= {"N", "q"})
        # 1.6.18 looks for a minus sign past the end of a number of 2^63 or more, in whatever memory held before.
        or b"18446744073709551615" in step.request
        or (b"4294967296" in step.request and (verb in ("append", "prepend") or {b"MA", b"MP"} & set(words)))
        # 1.6.18 prints the remaining lifetime with the wrong sign.
        or verb == "me"
    )


def comparable(version: str) -> Callable[[Step], bool]:
    """Tells the steps for which that release can stand in for 1.6.45."""
    if version == VERSION:
        return lambda _: True
    if version == OLD_VERSION:
        return lambda step: not changed(step)
    raise CheckError(f"the reference must be memcached {OLD_VERSION} or {VERSION}, not {version}: see --memcached")
