"""Seeded random command sequences, valid and invalid.

Nothing here depends on when it runs: lifetimes are none, past or long, and far from each R threshold.
Inputs on which hashmask means to differ are not produced, unless differences.py rewrites their replies.
"""

import base64
import random
from collections.abc import Callable
from dataclasses import dataclass, replace

from steps import CAS, CHOSEN_TOKENS, Step

KEYS = [b"a", b"b", b"user:1", b"k" * 250, "ключ".encode(), b"noreply", b"\x01\x7f"]
BINARY_KEYS = [b"with space", b"\x00\xfe\xff"]
WIDE_KEY = b"wide"
"""Only ever holds a seven-digit number, which ma cannot make longer."""
ABSENT_KEY = b"absent"

LIFETIMES = [b"0"] * 6 + [b"1000"] * 4 + [b"5000", b"5000", b"2592000", b"2147483000", b"-1", b"2592001"]
CLIENT_FLAGS = [b"0", b"0", b"1", b"65536", b"4294967295"]
NUMBERS = [b"0", b"1", b"1", b"7", b"9", b"99", b"100", b"4294967296", b"18446744073709551615"]
ODD_VALUES = [b"", b"hello", b"12 ", b" 12", b"-1", b"+3", b"007", b"1x", b"1 x", b"18446744073709551616"]
FRAMING_VALUES = [b"\r\nx", b"END\r\n", b"x\r\nVALUE a 0 1\r\n", b"\x00\xff\n"]
NOT_NUMBERS = [b"abc", b"x1"]
ODD_NUMBERS = [b"+1000", b"01000", b"1000x", b"-1000", b"4294967296", b"2147483648", b"9" * 21]
ODD_LENGTHS = [b"-1", b"5x", b"+5", b"05", b"9" * 21]
NOT_COMMANDS = [b"", b" ", b"x", b"bogus", b"bogus a b", b"GET a", b"mz a", b"getx a", b"\xff\xfe", b"bogus noreply"]
META_FLAGS = {"mg": "cfhklOqstuvvvNRTECPL", "ms": "ckOqsFTMCIENPL", "md": "kOqCITExFPL", "ma": "ckOqtvvNJDMCPL"}
ALL_META_FLAGS = "cfhklOqstuvxINRTECFJDPL"


@dataclass
class Command:
    words: list[bytes]
    key: bytes = b""
    value: bytes | None = None
    line_end: bytes = b"\r\n"

    def encode(self) -> bytes:
        return b" ".join(self.words) + self.line_end + (b"" if self.value is None else self.value + b"\r\n")

    @property
    def length_index(self) -> int | None:
        return None if self.value is None else 2 if self.words[0] == b"ms" else 4


class Generator:
    def __init__(self, seed: int, allowed: Callable[[Step], bool]) -> None:
        self.random = random.Random(seed)
        self.allowed = allowed
        # A few keys to a sequence, so that its commands meet.
        self.keys = self.random.sample(KEYS, self.random.randint(1, 4))

    def sequence(self, length: int) -> list[Step]:
        steps: list[Step] = []
        waits = self.random.choice([0.0, 0.1, 0.5])
        while len(steps) < length:
            step = self.step()
            if not self.allowed(step):
                continue
            if CAS in step.request and self.chance(0.8):
                line = b"mg " + base64.b64encode(step.key) + b" b c u\r\n"
                plain = step.key not in BINARY_KEYS and self.chance(0.6)
                steps.append(Step(b"gets " + step.key + b"\r\n" if plain else line, step.key, ends_pipeline=True))
            cuts = {self.random.randrange(len(step.request)) for _ in range(self.random.choice([0, 0, 0, 1, 3]))}
            age = self.random.choice([0, 0, 0, 1, 2])
            steps.append(replace(step, token_age=age, ends_pipeline=self.chance(waits), cuts=tuple(sorted(cuts))))
        if self.chance(0.1):
            steps.append(Step(b"quit\r\n"))
        return steps

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def pick(self, options: list[bytes]) -> bytes:
        return self.random.choice(options)

    def step(self) -> Step:
        makers = {self.storage: 20, self.retrieval: 12, self.keyed: 12, self.meta: 50, self.other: 4}
        if self.chance(0.02):
            return Step(self.pick(NOT_COMMANDS) + b"\r\n", fault="no command")
        if self.chance(0.02):
            return self.long_opaque()
        command = self.wide() if self.chance(0.04) else self.random.choices([*makers], [*makers.values()])[0]()
        fault = self.spoil(command) if command.key != WIDE_KEY and self.chance(0.15) else ""
        return Step(command.encode(), command.key, fault)

    def value(self) -> bytes:
        if self.chance(0.02):
            return self.random.randbytes(100) * self.random.choice([30, 200, 1100, 11000])
        return self.pick(self.random.choice([NUMBERS, NUMBERS, NUMBERS, ODD_VALUES, FRAMING_VALUES]))

    def chosen_token(self) -> bytes:
        return b"%d" % (CHOSEN_TOKENS + self.random.randrange(3))

    def token(self) -> bytes:
        return self.pick([CAS, CAS, CAS, CAS, self.chosen_token(), self.chosen_token(), b"0"])

    def noreply(self) -> list[bytes]:
        return [b"noreply"] if self.chance(0.15) else []

    def storage(self) -> Command:
        verb = self.pick([b"set", b"set", b"set", b"add", b"replace", b"append", b"prepend", b"cas", b"cas"])
        key, value = self.pick(self.keys), self.value()
        words = [verb, key, self.pick(CLIENT_FLAGS), self.pick(LIFETIMES), b"%d" % len(value)]
        return Command(words + ([self.token()] if verb == b"cas" else []) + self.noreply(), key, value)

    def retrieval(self) -> Command:
        verb = self.pick([b"get", b"get", b"gets", b"gat", b"gats"])
        # memcached may close on a gat line of over 2 KiB, depending on how it is split.
        count = self.random.choice([1, 1, 2, 5, 30 if verb.startswith(b"get") else 7])
        keys = self.random.choices([*self.keys, WIDE_KEY, ABSENT_KEY], k=count)
        return Command([verb, *([self.pick(LIFETIMES)] if verb.startswith(b"gat") else []), *keys])

    def keyed(self) -> Command:
        verb, key = self.pick([b"incr", b"decr", b"touch", b"delete"]), self.pick(self.keys)
        if verb == b"delete":
            return Command([verb, key, *([b"0"] if self.chance(0.2) else []), *self.noreply()], key)
        return Command([verb, key, self.pick(LIFETIMES if verb == b"touch" else NUMBERS), *self.noreply()], key)

    def other(self) -> Command:
        if self.chance(0.4):
            key = self.pick(self.keys)
            return Command([b"me", key], key)
        if self.chance(0.5):
            return Command([self.pick([b"mn", b"version"])])
        return Command(self.pick([b"verbosity 0", b"flush_all", b"flush_all 0"]).split() + self.noreply())

    def flag(self, verb: str, letter: str) -> bytes:
        modes = b"SEAPR" if verb == "ms" else b"ID+-"
        arguments = {
            "O": [b"1", b"opaque", b"o" * 31, b""],
            "N": LIFETIMES,
            "T": LIFETIMES,
            "R": [b"30", b"3000", b"100000"],
            "F": CLIENT_FLAGS,
            "J": NUMBERS,
            "D": NUMBERS,
            "M": [bytes([mode]) for mode in modes],
            "C": [self.token()],
            "E": [self.chosen_token()],
            "P": [b"path"],
            "L": [b"path/"],
        }
        return letter.encode() + self.pick(arguments.get(letter, [b""]))

    def flags(self, verb: str, letters: str) -> list[bytes]:
        chosen = self.random.sample(letters, self.random.randint(0, min(7, len(letters))))
        return [self.flag(verb, letter) for letter in dict.fromkeys(chosen)]

    def meta(self) -> Command:
        verb = self.random.choice(["mg", "mg", "mg", "ms", "ms", "md", "ma"])
        # Every command accepts every flag, and ignores those that mean nothing to it.
        letters = ALL_META_FLAGS if self.chance(0.1) else META_FLAGS[verb]
        flags = self.flags(verb, letters.replace("T", "").replace("E", "") if verb == "ma" else letters)
        key = written = self.pick(self.keys)
        if self.chance(0.15):
            key = self.pick([key, key, *BINARY_KEYS])
            written = base64.b64encode(key)
            flags.insert(self.random.randint(0, len(flags)), b"b")
        value = self.value() if verb == "ms" else None
        return Command([verb.encode(), written, *([] if value is None else [b"%d" % len(value)]), *flags], key, value)

    def wide(self) -> Command:
        if self.chance(0.3):
            return Command([b"mg", WIDE_KEY, b"t", b"c", b"v"], WIDE_KEY)
        flags = [b"N1000", b"J5000000", *self.flags("ma", "TTEEMCtcvq")]
        self.random.shuffle(flags)
        return Command([b"ma", WIDE_KEY, *flags], WIDE_KEY)

    def long_opaque(self) -> Step:
        verb = self.pick([b"mg", b"ma", b"md", b"ms"])
        key = ABSENT_KEY if verb in (b"mg", b"ma") else self.pick(self.keys)
        value = b"hello" if verb == b"ms" else None
        words = [verb, key, *([b"5"] if value else []), *self.flags("mg", "kq"), b"O" + b"o" * 32]
        return Step(Command(words, key, value).encode(), key, "long opaque")

    def spoil(self, command: Command) -> str:
        """Puts one mistake or oddity into `command`, and names it."""
        words, verb = command.words, command.words[0].decode()
        if command.length_index is not None:
            # A refused line's value may be read as a command, so it has to be a harmless one.
            command.value, words[command.length_index] = b"hello", b"5"
        faults = ["bare newline", "spaces", "leading space"]
        if len(words) > 1 and verb != "delete":
            faults += ["cut short"]
        if verb not in ("delete", "flush_all", "me", *META_FLAGS):
            faults += ["extra word"]
        if command.key:
            faults += ["long key"]
        if command.value is not None:
            faults += ["bad chunk", "odd length"]
        if numbers := _numbers(command):
            faults += ["not a number", "odd number"]
        if verb in META_FLAGS:
            faults += ["unknown flag", "repeated flag", "many flags", "bad base64", "bad mode"]

        match fault := self.random.choice(faults):
            case "bare newline":
                command.line_end = b"\n"
            case "spaces":
                words[self.random.randrange(len(words))] += b"  "
            case "leading space":
                words[0] = b" " + words[0]
            case "cut short":
                del words[self.random.randrange(1, len(words)) :]
            case "extra word":
                words.append(b"extra")
            case "long key":
                words[1] = b"k" * self.random.choice([251, 300, 1000])
            case "bad chunk":
                command.value = self.pick([b"helloXY", b"helloX", b"hello\nX"])
            case "odd length":
                words[command.length_index or 0] = self.pick(ODD_LENGTHS + NOT_NUMBERS)
            case "not a number" | "odd number":
                index = self.random.choice(numbers)
                letter = words[index][:1] if verb in META_FLAGS else b""
                # A small CAS token or a delay would mean different things to the two servers.
                if letter in (b"C", b"E", b"R") or index == 5 or verb in ("flush_all", "verbosity"):
                    fault = "not a number"
                words[index] = letter + self.pick(ODD_NUMBERS if fault == "odd number" else NOT_NUMBERS)
            case "unknown flag":
                words.append(self.pick([b"z", b"Y1", b"!", b"7", b"\xc3\xa9", b"noreply"]))
            case "repeated flag":
                words += [self.pick([b"k", b"q", b"Oa"])] * 2
            case "many flags":
                words += [b"k"] * 20
            case "bad base64":
                words[1] = self.pick([b"abc", b"!!!!", b"a"])
                words += [] if b"b" in words[2:] else [b"b"]
            case "bad mode":
                words[2:] = [word for word in words[2:] if word[:1] != b"M"] + [self.pick([b"MX", b"Ms", b"M1"])]
        return fault


def _numbers(command: Command) -> list[int]:
    """Where the command has a number other than its value's length."""
    verb = command.words[0].decode()
    if verb in META_FLAGS:
        return [index for index, word in enumerate(command.words) if index > 1 and word[0] in b"NTRFJDCE"]
    if command.value is not None:
        return [2, 3, 5] if verb == "cas" else [2, 3]
    if verb in ("gat", "gats", "flush_all", "verbosity"):
        return [1] if len(command.words) > 1 else []
    return [2] if verb in ("incr", "decr", "touch") else []
