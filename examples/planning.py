"""What a cheaper moose survey would cost in precision, and where to fly next year."""

import stbayes as stb

moose = stb.datasets.moose()
fit = stb.SpaceTimeModel("count ~ stratum", moose, x="x", y="y", time="year").fit()

flown = moose["count"].notna()
designs = {"as flown": flown, "even years only": flown & (moose["year"] % 2 == 0)}
for name, surveyed in designs.items():
    print(name, stb.planned_se(fit, surveyed)["se"].round().values)

next_year = moose.query("year == 2020").drop(columns="count").assign(year=2021)
print("Sites for a 7% standard error:", stb.sample_size(fit, next_year, cv=0.07)["needed"].item())
chosen = stb.next_sites(fit, 40, next_year)
print(f"40 chosen sites take it from {chosen['se_now']:.0f} to {chosen['se'][-1]:.0f}:")
print(next_year.loc[chosen["row"].values, "site"].tolist())
