"""The registers of one network, within a budget, and what else it remembers between calls."""

import hashlib
import time
from collections.abc import Hashable, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from bjt_sql.kept.cache_file import CacheFile
from bjt_sql.kept.registers import Register
from bjt_sql.kept.versions import Seen
from bjt_sql.settings import SETTINGS

# Each register counts as at least this share of the budget, so that their number is bounded too.
_LEAST_SHARE = 1 / 256
# A register that has not been used for this many seconds is worth half as much.
_HALF_WORTH_SECONDS = 60


class Store:
    """The registers that a network has computed, or has found in its cache file."""

    def __init__(self, path: Path | None) -> None:
        """Read the list of the cache file's registers, or raise InputError if it is no cache."""
        self.file = None if path is None else CacheFile(path)
        self.registers = self.file.read() if self.file else []
        self.budget = float(SETTINGS.most_kept_bytes)
        self.cached: dict[str, Seen] = {}
        """What was seen of each table with `cache`."""
        self.last_evidence: Mapping[str, str] = {}
        """The `evidence_key` of each variable that had evidence in the last question."""
        self.memory: dict[Hashable, Any] = {}
        """What saves time while the valuations stay the same, but decides no answer."""
        self.listings: dict[Hashable, Any] = {}
        """The listings of the last few questions, for all states of their observed variables."""
        self._unsaved: list[Register] = []
        self._discarded: set[str] = set()
        """The names of the registers that must leave the file."""
        self._refreshed: set[str] = set()
        """The valuations whose registers must leave the file, whoever has put them there."""

    def add(self, register: Register) -> None:
        """Keep a register. If that passes the budget, those that are worth least are dropped."""
        self.registers = self._within_budget([*self.registers, register])
        self._unsaved = [one for one in [*self._unsaved, register] if one in self.registers]

    def load(self, register: Register) -> bool:
        """See that a register has its rows, and return whether it does. If not, it is discarded."""
        if register.tables is None and not (self.file and self.file.load(register)):
            self.discard(register)
        return register.tables is not None

    def discard(self, register: Register) -> None:
        """Drop a register that is outdated or damaged, here and at the next `save` in the file."""
        self.registers = [one for one in self.registers if one is not register]
        if register in self._unsaved:
            self._unsaved.remove(register)
        elif self.file:
            self._discarded.add(register.name)

    def forget(self, names: Iterable[str]) -> None:
        """Drop all that depends on these valuations' tables, in the file too."""
        self.memory.clear()
        for name in names:
            self.cached.pop(name, None)
            self._refreshed.add(name)
            for register in [one for one in self.registers if name in one.versions]:
                self.discard(register)
        self.save()

    def save(self) -> None:
        """Bring the cache file up to date, if there is one and it is behind."""
        new, discarded, refreshed = self._unsaved, self._discarded, self._refreshed
        self._unsaved, self._discarded, self._refreshed = [], set(), set()

        def choose(registers: list[Register]) -> list[Register]:
            used = {one.name: one.used for one in self.registers}
            for one in registers:
                one.used = used.get(one.name, one.used)
            return self._within_budget(
                one
                for one in registers
                if one.name not in discarded and refreshed.isdisjoint(one.versions)
            )

        if self.file and (new or ((discarded or refreshed) and self.file.path.exists())):
            self.file.write(new, choose)

    def close(self) -> None:
        """Save the registers that are not in the cache file yet, and let go of them all."""
        self.save()
        self.registers, self.listings = [], {}
        if self.file:
            self.file.close()

    def _within_budget(self, registers: Iterable[Register]) -> list[Register]:
        """Return those that fit the budget, taking first those that save most for their size."""
        now, room, chosen = time.time(), self.budget, []

        def size(register: Register) -> float:
            return max(register.size, _LEAST_SHARE * self.budget)

        def worth(register: Register) -> float:
            idle = max(now - register.used, 0) / _HALF_WORTH_SECONDS
            return max(register.saving, 1) / size(register) / (1 + idle)

        for register in sorted(registers, key=worth, reverse=True):
            if size(register) <= room:
                room -= size(register)
                chosen.append(register)
        return chosen


@cache
def product_version() -> str:
    """Return a hash of the package's code, so that no change to it can meet an earlier message."""
    code = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        code.update(file.read_bytes())
    return code.hexdigest()
