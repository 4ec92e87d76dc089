"""The unit of a random sequence: one command, and how it is to be delivered."""

from dataclasses import dataclass

CAS = b"<cas>"
"""Stands for a CAS token that the receiving server gave out earlier for the step's key."""

CHOSEN_TOKENS = 18_000_000_000_000_000_000
"""Tokens that a sequence picks itself start here, above any that a server counts up to."""


@dataclass(frozen=True)
class Step:
    request: bytes
    key: bytes = b""
    """The decoded key, if there is exactly one."""
    fault: str = ""
    """The kind of mistake put into the request, if any."""
    token_age: int = 0
    """Which of the key's tokens replaces CAS: 0 is the latest seen."""
    ends_pipeline: bool = False
    """Whether the client waits for its replies after this step."""
    cuts: tuple[int, ...] = ()
    """Offsets at which the client pauses in writing."""

    @property
    def words(self) -> list[bytes]:
        return self.request.split(b"\n", 1)[0].split()

    @property
    def verb(self) -> str:
        return self.words[0].decode("latin-1") if self.words else ""

    @property
    def flags(self) -> str:
        """The letters of a meta command's flags."""
        if self.verb not in ("mg", "ms", "md", "ma"):
            return ""
        return "".join(chr(word[0]) for word in self.words[3 if self.verb == "ms" else 2 :])


def show(data: bytes) -> str:
    return repr(data) if len(data) <= 600 else f"{data[:400]!r} ... {data[-60:]!r} ({len(data)} bytes)"
