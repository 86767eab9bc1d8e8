"""The readable summary of an intensity model's fit or posterior."""

from typing import Any

from stbayes.errors import listing
from stbayes.output.tables import coefficient_table, draws_table, how_fitted, how_sampled
from stbayes.output.text import Text, align, significant, with_notes


def summarise(result: Any) -> Text:
    spec, facts = result._spec, result._spec.survey.facts
    knots = listing(f"{len(points)} {scale}" for scale, points in spec.knots.items()) or "no"
    covered = 1 - facts["unsampled_area"] / facts["region_area"]
    survey = (
        f"{facts['plots']:,} plots cover {covered:.1%} of the region. {spec.occupied:,} of them "
        f"hold something, and {facts['counted']:,.0f} were counted in all."
    )
    if hasattr(result, "draws"):
        how, draws = how_sampled(result, result._sampler), result.draws
        chains = {t: draws["coefficients"].sel(term=t).values for t in spec.design.terms}
        chains |= {name: draws[name].values for name in spec.parameters if name in draws}
        tables = [draws_table(chains, result.method == "nuts")]
    else:
        how, tables = how_fitted(result), [coefficient_table(result.coefficients)]
        if rows := [
            [name, significant(float(value)), "fixed" * (name in spec.fixed)]
            for name, value in result.params.items()
        ]:
            tables.append(align([["parameter", "estimate", ""], *rows]))
    factors = listing(f"{name} {float(v):.3g}" for name, v in result.overdispersion().items())
    title = f"Model: {spec.formula.text}, {spec.family}, with {knots} knots\n{how}"
    return with_notes([title, survey, *tables, f"Overdispersion: {factors}."], result.notes)
