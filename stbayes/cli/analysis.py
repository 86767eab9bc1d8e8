"""The steps of `stbayes total`, from its tables to its answers. Whatever can fail early does."""

from typing import Any

import pandas as pd

import stbayes as stb
from stbayes.cli import beside, common, survey
from stbayes.cli.answers import Answers, check_usable
from stbayes.cli.design import design_total
from stbayes.cli.inputs import Reader
from stbayes.cli.points import Region
from stbayes.cli.questions import Questions
from stbayes.errors import listening, unheard


class Analysis:
    """`cells` are what is totalled, if not the survey's rows. `remarks` cast no doubt."""

    def __init__(
        self,
        counts: pd.DataFrame,
        sites: pd.DataFrame | None,
        site: list[str],
        settings: dict[str, Any],
        asked: Questions,
        region: Region,
        reader: Reader,
    ) -> None:
        self._asked, table, forecast = asked, counts, None
        tables = [counts] if sites is None else [sites, counts]
        with listening() as heard:
            roles = survey.Roles.of(tables, settings, asked.composition or (), asked.columns)
            if sites is not None:
                merges = reader.options.merge_spellings
                table = survey.joined(sites, counts, site, settings, roles, merges)
                if not region.has_cells:
                    survey.check_predictable(table, sites, roles, asked.weights)
            if asked.forecast:
                forecast = survey.Forecast(asked.forecast, table, site, settings, roles)
                table = table if region.has_cells else forecast.of_survey(table)
            settings = {**settings, "data": table}
            if str(trials := settings["trials"]).isdigit() and trials not in table.columns:
                settings["trials"] = int(trials)
            settings["mesh"], self.cells = region.mesh_and_cells(settings, reader)
        reader.options.missing.check_columns()
        self.model = stb.SpaceTimeModel(**settings)
        with listening() as more:
            if forecast and self.cells is not None:
                self.cells = forecast.of_frame(self.model.spec.over_times(self.cells))
        # Making a mesh repeats the model's notice of a projection.
        self.model.notes += [note for note in heard + more if note not in self.model.notes]
        self.remarks = list(forecast.remarks) if forecast else []

    def run(
        self, method: str | None, draws: int | None, seed: int
    ) -> tuple["stb.SpaceTimeFit | stb.SpaceTimePosterior", Answers]:
        model, asked, design, ratios, trend = self.model, self._asked, None, None, None
        if asked.wants_trend:
            with unheard():
                beside.check_span(model.spec.locate(self.cells, "frame"), asked)
        if asked.wants_design:
            design, how = design_total(model, self.cells, asked)
            self.remarks.append(how)
        if asked.composition:
            ratios = beside.composition(model, asked.composition, asked)
        result: stb.SpaceTimeFit | stb.SpaceTimePosterior
        if method in common.SAMPLERS:
            result = model.sample(method, draws=1000 if draws is None else draws, seed=seed)
        else:
            result = model.fit(method, draws=4000 if draws is None else draws, seed=seed)
        covered = (asked.by or None, asked.weights, self.cells, asked.level)
        totals = result.total(*covered, interval=asked.interval, target=asked.target)
        check_usable(totals)
        if asked.wants_trend:
            trend = beside.trend(totals, asked.time, asked.trend_years)
        return result, Answers(totals, design, ratios, trend)
