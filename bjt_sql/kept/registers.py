"""A register: some joints, with all that they depend on and all that is needed to list them."""

import dataclasses
import json
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import pyarrow as pa

from bjt_sql.algebra.ranges import Statistics
from bjt_sql.catalog.open_variables import OpenVariable
from bjt_sql.catalog.snapshot import MeasuredValuation, Snapshot
from bjt_sql.engines.base import Engine
from bjt_sql.kept.joints import Value, column_names
from bjt_sql.kept.versions import Version, digest
from bjt_sql.model.questions import Query, Target
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr


@dataclass(frozen=True)
class Joint:
    """The description of one of a register's joints."""

    variables: Sequence[str]
    fixed: Sequence[str]
    """Those that cannot be summed out."""
    rows: int


@dataclass(frozen=True)
class States:
    """What a register remembers of a variable."""

    type: str
    sorted_as: str | None
    declared: Sequence[str] | None
    """Its states if they are declared."""
    known: Sequence[str] = ()
    """The labels of some of its states, which evidence can then name without a look-up."""

    @classmethod
    def of(cls, variable: Variable) -> Self:
        declared = list(variable.states) if variable.declared else None
        return cls(str(variable.type), variable.sorted_as, declared)


@dataclass(frozen=True)
class KeptVariable(OpenVariable):
    """A variable as a register remembers it. Its tables are opened only to look up a state."""

    in_tables: Callable[[str], Variable] | None = field(default=None, compare=False)
    """Opens the tables, and returns their variable of a given name."""

    def fetch_labels(self, condition: Callable[[Expr], Expr], limit: int) -> list[str]:
        assert self.in_tables is not None
        variable = self.in_tables(self.name)
        assert isinstance(variable, OpenVariable)
        return variable.fetch_labels(condition, limit)


def evidence_key(query: Query, name: str) -> str:
    """Return text for the evidence on a variable, which is equal only for the same evidence."""
    if name in query.observed:
        return f"= {query.observed[name]!r}"
    if name in query.sets:
        return f"in {sorted(query.likelihoods[name])}"
    if name in query.likelihoods:
        return f"weighs {dict(sorted(query.likelihoods[name].items()))}"
    kept = query.filters[name]
    if kept.labels is None:
        return str(kept)
    return f"in {sorted(kept.labels)}{' or NULL' if kept.has_null else ''}"


def with_evidence_on(query: Query, names: Collection[str], targets: Sequence[Target] = ()) -> Query:
    """Return a query for these targets, with only the evidence on the variables `names`."""
    return Query(
        tuple(targets),
        {name: label for name, label in query.observed.items() if name in names},
        {name: weights for name, weights in query.likelihoods.items() if name in names},
        query.sets.intersection(names),
        None,
        filters={name: kept for name, kept in query.filters.items() if name in names},
    )


@dataclass(eq=False)
class Register:
    """The joints that one question computed. All but `tables` is saved as JSON."""

    network: str
    """A hash of the network's definition, the product's version and the session's settings."""
    recipe: str
    versions: Mapping[str, Version]
    """The version of each table that the joints depend on."""
    evidence: Mapping[str, str]
    """The `evidence_key` of each variable whose evidence has been applied."""
    values: Sequence[Value]
    joints: Sequence[Joint]
    variables: Mapping[str, States]
    valuations: Sequence[MeasuredValuation]
    sizes: Mapping[str, int]
    """With `valuations`, the snapshot of the tables that the joints were first computed from."""
    warnings: Sequence[str]
    """Those that reading the tables gave."""
    steps: int
    """The number of steps that computed it."""
    saving: int
    """The rows that computing it again would read."""
    size: int
    """The bytes of its joints."""
    used: float = field(default_factory=time.time)
    """When it last answered a question, in seconds since 1970."""
    tables: Sequence[pa.Table] | None = None
    """The rows of each joint, or None if they have yet to be read from the cache file."""

    @cached_property
    def description(self) -> str:
        """The register as JSON."""
        fields = dataclasses.asdict(dataclasses.replace(self, tables=None))
        return json.dumps(fields)

    @cached_property
    def name(self) -> str:
        """A name that no other register has."""
        return digest(self.description)

    @classmethod
    def from_description(cls, text: str) -> Self:
        """Return the register that `description` gave this text for, without its rows."""
        fields: dict[str, Any] = json.loads(text)
        fields["versions"] = {name: Version(**one) for name, one in fields["versions"].items()}
        fields["values"] = [Value(**one) for one in fields["values"]]
        fields["joints"] = [Joint(**one) for one in fields["joints"]]
        fields["variables"] = {name: States(**one) for name, one in fields["variables"].items()}
        fields["valuations"] = [
            MeasuredValuation(one["name"], tuple(one["variables"]), Statistics(**one["statistics"]))
            for one in fields["valuations"]
        ]
        register = cls(**fields)
        register.description = text
        return register

    def snapshot(
        self,
        listed: Mapping[str, Variable],
        engine: Engine,
        in_tables: Callable[[str], Variable] | None,
    ) -> Snapshot:
        """Return the tables' snapshot as it is remembered. `listed` has the declared variables.

        Without `KeptVariable.in_tables`, no state can be looked up.
        """
        variables = {}
        for name, states in self.variables.items():
            if name in listed and listed[name].declared:
                variables[name] = listed[name]
            elif states.declared is not None:
                variables[name] = Variable(name, tuple(states.declared), type=states.type)
            else:
                variables[name] = KeptVariable(
                    name,
                    (),
                    False,
                    states.type,
                    sorted_as=states.sorted_as,
                    engine=engine,
                    known=frozenset(states.known),
                    in_tables=in_tables,
                )
        return Snapshot(self.valuations, variables, self.sizes)

    def with_joints(
        self, joints: Sequence[Joint], tables: Sequence[pa.Table], **changes: Any
    ) -> "Register":
        """Return a new register like this one, with other joints, and these fields changed."""
        size = sum(table.nbytes for table in tables)
        return dataclasses.replace(
            self, joints=joints, tables=tables, size=size, used=time.time(), **changes
        )

    def with_values(self, keys: Iterable[str]) -> tuple[list[Value], list[pa.Table]]:
        """Return the values that have these keys, and the joints with only those, in that order."""
        assert self.tables is not None
        own = [value.key for value in self.values]
        positions = list(map(own.index, keys))
        tables = []
        for joint, table in zip(self.joints, self.tables, strict=True):
            count = len(joint.variables)
            chosen = table.select([*range(count), *(count + position for position in positions)])
            tables.append(chosen.rename_columns(column_names(count, len(positions))))
        return [self.values[position] for position in positions], tables

    def has_joint_with(self, name: str) -> bool:
        """Whether a variable is in some joint."""
        return any(name in joint.variables for joint in self.joints)

    @property
    def names(self) -> list[str]:
        """The variables that are in some joint, or have their evidence applied."""
        return [n for n in self.variables if n in self.evidence or self.has_joint_with(n)]

    def lifted(self, query: Query) -> list[str]:
        """Return the variables whose evidence in a query is not applied here."""
        return [name for name in query.with_evidence if name not in self.evidence]

    def sources(self, targets: Sequence[Target], query: Query) -> dict[Target, int] | None:
        """Return the position of the smallest joint that gives each target under the evidence.

        Return None if some target has none.
        """
        for name, key in self.evidence.items():
            if name not in query.with_evidence or evidence_key(query, name) != key:
                return None
        lifted = self.lifted(query)
        if any(name in query.likelihoods and name not in query.sets for name in lifted):
            return None
        by_size = sorted(enumerate(self.joints), key=lambda pair: pair[1].rows)
        sources = {}
        for target in targets:
            fitting = (
                position
                for position, joint in by_size
                if {*target, *lifted} <= {*joint.variables}
                and {*joint.fixed} <= {*target, *query.observed}
            )
            if (position := next(fitting, None)) is None:
                return None
            sources[target] = position
        return sources
