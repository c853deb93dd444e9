"""The first steps: every row-level input once, and one sum for each distinct term and weight."""

from dataclasses import replace

from survsql.compiler.context import Context
from survsql.compiler.evaluate.scans import (
    MERGE_COUNTS,
    Plain,
    Scan,
    Scanned,
    Tally,
    Term,
    Wanted,
    WeightColumns,
    Weighted,
    stored_weights,
)
from survsql.compiler.evaluate.steps import Named, Steps, checked_join, same_group, select_list
from survsql.compiler.resolve.group_by import GroupingSet

# The position in a list of values: 1 is the full sample, and the replicates follow.
POSITION = "__r"


class Sums:
    def __init__(self, context: Context, keys: list[str], sets: list[GroupingSet]) -> None:
        self._context = context
        self.keys = {context.name("key"): sql for sql in keys}
        self.sets = sets
        self.inputs = Named(context)  # expressions over the user's FROM clause
        self.never_null: set[str] = set()  # inputs that the sums take to be so
        self._weights: dict[str, str] = {}
        self._centres = Named(context)
        self._terms = Named(context)
        self._plain: dict[Plain, str] = {}
        self._weighted: dict[Weighted, str] = {}
        self._rolled_up: dict[int, str] = {}
        self._rows = self._in_groups = ""
        self.scans: list[Scan] = []  # faster than stored weights, where they apply

    def weight_columns(self, weights: list[str]) -> list[str]:
        stem = self._context.name("w")
        names = [f"{stem}_{index}" for index in range(len(weights))]
        self._weights |= dict(zip(names, weights, strict=True))
        return names

    def plain(self, aggregate: Plain) -> str:
        """The column for an unweighted aggregate over inputs."""
        if aggregate not in self._plain:
            self._plain[aggregate] = self._context.name("plain")
        return self._column(self._plain[aggregate])

    def unweighted(self, term: Term, size: int = 1) -> str:
        """A count of sample rows: at POSITION if it differs between `size` weights."""
        if term.varies and size > 1:
            counts = ", ".join(f"sum({term.at(index)})" for index in range(size))
            return f"coalesce({self.plain(Plain(f'CAST([{counts}] AS BIGINT[])'))}[{POSITION}], 0)"
        count = "count(*)" if term.sql == "1" else f"CAST(sum({self._term(Term(term.at(0))).sql}) AS BIGINT)"
        return f"coalesce({self.plain(Plain(count, MERGE_COUNTS, Tally('count', term.at(0))))}, 0)"

    def weighted(self, term: Term, weights: WeightColumns) -> str:
        """The column that lists the sum of a term under each weight."""
        if weights.factors:
            term = term._replace(sql=f"{term.sql} * CAST({weights.columns[0]} AS DOUBLE)")
        key = Weighted(self._term(term), weights)
        if key not in self._weighted:
            self._weighted[key] = self._context.name("sum")
        return self._column(self._weighted[key])

    def centre(self, value: Term) -> str:
        """A typical value within the row's group, for terms to subtract before they square."""
        return f"coalesce({self._centres.name('centre', f'quantile_disc({value.at(0)}, 0.5)')}, 0)"

    def rolled_up(self, key: int) -> str:
        """The column that is 1 where a grouping set leaves this key out."""
        if key not in self._rolled_up:
            self._rolled_up[key] = self._context.name("grouping")
        return self._rolled_up[key]

    def optional_keys(self) -> list[int]:
        """The keys that some grouping set leaves out."""
        return [index for index in range(len(self.keys)) if any(index not in keys for keys in self.sets)]

    def identity(self) -> list[str]:
        """The columns that tell groups apart: a rolled-up key and a NULL one look alike."""
        return [*self.keys, *map(self.rolled_up, self.optional_keys())]

    def wanted(self, rows: str) -> Wanted:
        plain = {name: own for own, name in self._plain.items()}
        return Wanted(rows, list(self.keys), plain, {name: own for own, name in self._weighted.items()})

    def emit_rows(self, steps: Steps, from_where: str, once: bool) -> str:
        """`once` keeps the rows for every step that reads them, in place of reading them again."""
        columns = select_list(self.keys | self.inputs.columns)
        weights = ", ".join(f"{sql} AS {name}" for name, sql in self._weights.items())
        items = ",\n    ".join(filter(None, [columns, weights])) or "1"
        self._rows = steps.add(
            "rows", f"SELECT\n    {items}\n  {from_where}", "MATERIALIZED" if once else "NOT MATERIALIZED"
        )
        return self._rows

    def emit(self, steps: Steps, rows: str) -> None:
        if not self._centres.columns:
            steps.extend("terms", self._terms.columns)
            steps.add("sums", self._aggregate(steps, self.sets))
            return
        # A row's centre differs between grouping sets, so each set is summed on its own.
        parts = []
        for keys in self.sets:
            self._centre_rows(steps, rows, keys)
            steps.extend("terms", self._terms.columns)
            parts.append(self._aggregate(steps, [keys]))
        steps.add("sums", "\n  UNION ALL\n  ".join(parts))

    def rows_in_groups(self, steps: Steps) -> str:
        """The step that has each row once for each group that it is in, with that group's `identity`."""
        self._in_groups = self._in_groups or self._by_grouping_set(steps, self._rows)
        return self._in_groups

    def rows_beside(self, steps: Steps, groups: str) -> str:
        """What follows FROM, to give each row its group's columns too."""
        return f"{self.rows_in_groups(steps)} AS a JOIN {groups} AS b ON {same_group(self.identity())}"

    def _by_grouping_set(self, steps: Steps, rows: str) -> str:
        """Each row once for each grouping set, with the keys and flags that the set's group has."""
        optional, keys = self.optional_keys(), list(self.keys)
        if not optional:
            return rows
        flags = [self.rolled_up(index) for index in optional]
        sets = [", ".join(str(int(index not in own)) for index in optional) for own in dict.fromkeys(self.sets)]
        blanked = ", ".join(
            f"CASE WHEN {flag} = 0 THEN {keys[index]} END AS {keys[index]}"
            for index, flag in zip(optional, flags, strict=True)
        )
        table = f"(VALUES ({'), ('.join(sets)})) AS sets({', '.join(flags)})"
        return steps.add("sets", f"SELECT * REPLACE ({blanked}) FROM {rows}, {table}", "NOT MATERIALIZED")

    def _term(self, term: Term) -> Term:
        return term if term.sql == "1" or term.varies else Term(self._terms.name("term", term.sql))

    def _column(self, name: str) -> str:
        return name

    def _key_list(self, keys: GroupingSet) -> str:
        names = list(self.keys)
        return ", ".join(names[index] for index in keys)

    def _centre_rows(self, steps: Steps, rows: str, keys: GroupingSet) -> None:
        names = [name for index, name in enumerate(self.keys) if index in keys]
        items = select_list({name: name for name in names} | self._centres.columns)
        centres = steps.add("centres", f"SELECT {items}\n  FROM {rows} GROUP BY {', '.join(names) or '()'}")
        self._context.rough_steps.add(centres)
        join = f"LEFT JOIN {centres} AS b ON {same_group(names)}" if names else f"CROSS JOIN {centres} AS b"
        steps.add("centred", f"SELECT a.*, {', '.join(self._centres.columns)}\n  FROM {rows} AS a {join}")

    def _aggregate(self, steps: Steps, sets: list[GroupingSet]) -> str:
        wanted = replace(self.wanted(steps.last), sets=sets, before=steps.ctes, terms=self._terms.columns)
        found = next(filter(None, (scan(wanted) for scan in [*self.scans, stored_weights])))
        left = {name: own.sql for name, own in wanted.plain.items() if name not in found.aggregates}
        if not left:
            return self._grouped(found, sets)
        identity = self.identity()
        others = self._grouped(Scanned(wanted.rows, left), list(dict.fromkeys(sets)))
        joined = checked_join(f"({self._grouped(found, sets)})", f"({others})", identity, is_whole=True)
        return f"SELECT a.* EXCLUDE (__met), {', '.join(left)} FROM {joined}"

    def _grouped(self, found: Scanned, sets: list[GroupingSet]) -> str:
        grouped = {index for keys in sets for index in keys}
        names = list(self.keys)
        columns = {name: name if index in grouped else "NULL" for index, name in enumerate(names)}
        for index, name in self._rolled_up.items():
            columns[name] = f"grouping({names[index]})" if index in grouped else "CAST(1 AS BIGINT)"
            if found.grouping_set:
                columns[name] = f"CAST({[int(index not in keys) for keys in sets]}[{found.grouping_set}] AS BIGINT)"
        items = select_list(columns | found.aggregates) or "count(*)"
        if found.grouping_set:
            return f"SELECT\n    {items}\n  FROM {found.source}"
        if len(sets) > 1:
            group_by = f"GROUPING SETS ({', '.join(f'({self._key_list(keys)})' for keys in sets)})"
        else:
            group_by = self._key_list(sets[0]) or "()"
        return f"SELECT\n    {items}\n  FROM {found.source} GROUP BY {group_by}{self._having()}"

    def _having(self) -> str:
        """Another connection may write between compiling and running."""
        holds = " AND ".join(f"count({name}) = count(*)" for name in sorted(self.never_null))
        message = "The table changed while the query was being compiled. Run it again."
        return holds and f"\n  HAVING CASE WHEN {holds} THEN true ELSE error('{message}') END"
