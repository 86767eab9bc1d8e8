"""Harbor seals from aerial photographs, under each allowance for overdispersion."""

import stbayes as stb

photos, boundary = stb.datasets.seals()
model = stb.IntensityModel("count ~ 1", photos, boundary)
fit = model.fit()
print(fit)

totals = {name: fit.total(overdispersion=name) for name in ("none", "trimmed", "regression")}
print(stb.as_table(stb.compare_totals(**totals, random=model.design_total())))
print(fit.report("seal_report"))
