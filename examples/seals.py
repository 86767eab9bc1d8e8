"""Harbor seals from aerial photographs, by the default fit and by the paper's estimator."""

import stbayes as stb

photos, boundary = stb.datasets.seals()
model = stb.IntensityModel("count ~ 1", photos, boundary)
fit = model.fit()
print(fit)

totals = {"default": fit.total(), "paper": model.fit("ml").total()}
print(stb.as_table(stb.compare_totals(**totals, random=model.design_total())))
print(fit.report("seal_report"))
