"""The cod's index from the fit, beside the posterior's: python benchmarks/indices.py"""

import warnings

import common
from first_call import cod

import stbayes as stb

if __name__ == "__main__":
    warnings.simplefilter("ignore", stb.StbayesWarning)  # That of sdmTMB's coarse mesh.
    found = {}
    for method in (None, "nuts", "laplace"):
        result, index = cod(method)()
        table = stb.as_table(index).set_index("year")[["estimate", "lower", "upper", "median"]]
        found[method or "fit"] = (table / 1000).round().astype(int)
        if method == "nuts":
            print(f"to_arviz: {common.clock(lambda r=result, i=index: r.to_arviz(i)):.1f} s\n")
    common.heading("year", *(f"{name}: estimate, median (90%)" for name in found))
    for year in table.index:
        cells = ("{0:,}, {3:,} ({1:,} to {2:,})".format(*t.loc[year]) for t in found.values())
        common.row(str(year), *cells)
