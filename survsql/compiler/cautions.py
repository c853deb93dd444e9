"""Give each survey function of a SELECT its caution: as the value of `caution(e)`, or as a note to the run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from sqlglot import exp

from survsql.compiler.evaluate.blocks import list_size
from survsql.compiler.evaluate.estimands import Estimand
from survsql.compiler.inference import reasons
from survsql.compiler.inference.caution import Caution, jackknifed_quantiles
from survsql.compiler.inference.functions import Inference
from survsql.compiler.inference.notes import Notes
from survsql.compiler.inference.simple_random import sampling_fraction, unscaled
from survsql.compiler.inference.undefined import Undefined
from survsql.compiler.sampling import Sampling
from survsql.compiler.syntax.calls import COVARIANCES, VALUES, SurveyCall
from survsql.compiler.syntax.dialect import render
from survsql.compiler.syntax.trees import strip_parens
from survsql.compiler.tables import Tables

# These show every replicate, and so hide nothing.
_LISTS = ("replicates", VALUES, COVARIANCES)
_LONGEST_SUBJECT = 80


@dataclass
class Cautions:
    tables: Tables
    sampling: Sampling
    in_full_sample: Callable[[exp.Expr, SurveyCall], Estimand]

    @cached_property
    def notes(self) -> Notes:
        scope = self.tables.query.scope
        return Notes(scope.context, scope.select, self.tables.groups.label(), bool(self.tables.distributions.resident))

    def for_subquery(self, estimand: Estimand) -> str:
        tables = self.tables
        if list_size(estimand.blocks) == 1:
            return estimand.values
        return Undefined(estimand=estimand, sums=tables.sums, derived=tables.derived, windows=tables.windows).flagged()

    def answer(self, inference: Inference, written: SurveyCall, node: exp.Expr) -> str:
        """SQL for a call's value."""
        context = inference.context
        if written.function == "caution":
            return self._caution(inference, written).sql() or "CAST(NULL AS VARCHAR)"
        for quantile in jackknifed_quantiles(inference):
            context.warnings.append(
                f"The sampling error of {render(quantile)} comes from a delete-one jackknife, which is unreliable for "
                "quantiles. Use Woodruff's: se(e, method := 'woodruff'), or survey.quantile(x, p, method='woodruff')."
            )
        value = inference.sql()
        if not context.runs_now or written.function in _LISTS:
            return value
        for estimand, expression in zip(inference.estimands, written.estimands, strict=True):
            own = replace(written, estimands=[expression])
            alike = self._alike(own)
            is_told = written.function == "estimate" and any(
                call.function not in (*_LISTS, "estimate") for call in alike
            )
            if is_told or any(call.function == "caution" for call in alike):
                continue
            cured = (reasons.CERTAIN,) if any(call.method == "korn-graubard" for call in alike) else ()
            if caution := self._caution(replace(inference, estimands=[estimand]), own).sql(without=cured):
                value = self.notes.attached(value, caution, _subject(expression), node)
        return value

    def _alike(self, call: SurveyCall) -> list[SurveyCall]:
        """The SELECT's calls about the same expression, or a multiple of it."""
        own = render(unscaled(call.estimands[0]))
        return [other for other, text in self._calls if other.survey == call.survey and text == own]

    @cached_property
    def _calls(self) -> list[tuple[SurveyCall, str]]:
        return [(call, render(unscaled(own))) for call in self.tables.query.calls for own in call.estimands]

    def _caution(self, inference: Inference, call: SurveyCall) -> Caution:
        query, blocks = self.tables.query, inference.estimands[0].blocks
        share, psu = None, self.sampling.psu_columns(call, blocks)
        has_fractions = any(block.strata and block.strata.fpc for block in blocks)
        if not has_fractions and any(own.function == "deff" and not own.with_replacement for own in self._alike(call)):
            plain = replace(call, estimands=[unscaled(call.estimands[0])])
            if (fraction := sampling_fraction(plain, inference.context)) is not None:
                share = self.in_full_sample(fraction, plain)
        where = query.scope.select.args.get("where")
        return Caution(
            inference=inference,
            windows=self.tables.windows,
            grouping=query.grouping,
            where=where.this if where else None,
            psu=psu,
            sampled_share=share,
        )


def _subject(expression: exp.Expr) -> str:
    text = render(strip_parens(expression))
    return text if len(text) <= _LONGEST_SUBJECT else f"{text[:_LONGEST_SUBJECT]}..."
