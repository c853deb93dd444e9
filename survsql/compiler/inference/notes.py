"""Have a query report its cautions to the run, for the groups that it shows.

The outermost SELECT gives them in a last column, which the run takes off. Elsewhere a UDF reports them. That would do
for all, but registering one imports NumPy, which takes as long as a small query.
"""

from dataclasses import dataclass, field

from sqlglot import exp

from survsql.compiler.context import Context
from survsql.compiler.syntax.dialect import raw, render
from survsql.compiler.syntax.trees import call_name
from survsql.kernels.register import NOTE
from survsql.quoting import identifier, text

# These compute every part of themselves.
_STRICT = (exp.Alias, exp.Paren, exp.Dot, exp.Cast, exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Neg)


@dataclass
class Notes:
    context: Context
    select: exp.Select
    label: str  # SQL for a group's name
    is_resident: bool
    shown: set[str] = field(default_factory=set)  # the columns of cautions that a select item reports
    apart: dict[str, str] = field(default_factory=dict)  # the others, with their expressions
    last: dict[str, str] = field(default_factory=dict)  # those for the last column

    def attached(self, value: str, caution: str, subject: str, call: exp.Expr) -> str:
        """In its own place a value reports only where it is computed, so not for a group that CASE suppresses."""
        around = [call]
        while around[-1].parent is not None and around[-1].parent is not self.select:
            around.append(around[-1].parent)
        is_apart = around[-1].arg_key != "expressions" or self._is_cut
        is_sure = all(isinstance(node, _STRICT) or call_name(node) == "round" for node in around[1:])
        if self._has_last_column and (is_apart or is_sure):
            self.last[caution] = subject
            return value
        if is_apart:
            self.apart[caution] = subject
            return value
        self.shown.add(caution)
        return f"(CASE WHEN {self._noted(caution, subject, self.label)} THEN {value} END)"

    def conditions(self) -> list[str]:
        """For the last step's WHERE: the cautions of calls that only choose or sort the groups."""
        having = self.select.args.get("having")
        others = {} if self._is_cut else {own: subject for own, subject in self.apart.items() if own not in self.shown}
        tests = [self._noted(caution, subject, self.label) for caution, subject in others.items()]
        # DuckDB may run these before HAVING.
        return [f"CASE WHEN {render(having.this)} THEN {test} END" if having else test for test in tests]

    def after_limit(self, final: exp.Select, names: list[str]) -> str:
        """The last step, with any column of notes. It reports only the groups that its LIMIT keeps."""
        if self.last:
            self.context.shown_columns = tuple(names)
            notes = (
                f"CASE WHEN {own} IS NOT NULL THEN [{text(subject)}, {self.label}, {own}] END"
                for own, subject in self.last.items()
            )
            final.append("expressions", raw(f"[{', '.join(notes)}] AS {self.context.name('notes')}"))
        if not (self._is_cut and self.apart):
            return render(final)
        label = self.context.name("label")
        final.set("expressions", [*final.expressions, raw(f"{self.label} AS {label}"), *map(raw, self.apart)])
        items = ", ".join(f"#{at} AS {identifier(name)}" for at, name in enumerate(names, 1))
        tests = " AND ".join(self._noted(caution, subject, label) for caution, subject in self.apart.items())
        return f"SELECT {items} FROM ({render(final)}) WHERE {tests}"

    @property
    def _has_last_column(self) -> bool:
        """With weights in memory NumPy is loaded already, and the UDF is the quicker way."""
        return self.select is self.context.outermost and not (self.is_resident or self.select.args.get("distinct"))

    @property
    def _is_cut(self) -> bool:
        return bool(self.select.args.get("limit")) and not self.select.args.get("distinct")

    def _noted(self, caution: str, subject: str, label: str) -> str:
        note = f"{NOTE}({self.context.run_token(NOTE)}, {text(subject)}, {label}, {caution})"
        return f"CASE WHEN {caution} IS NULL THEN true ELSE {note} END"
