"""The families by name. Each is the `FAMILY` of the file with that name."""

from importlib import import_module

from stbayes.families.base import Family

_NAMES = ["gaussian", "poisson", "negative_binomial", "lognormal", "gamma"]
_NAMES += ["tweedie", "binomial", "delta_gamma", "delta_lognormal"]
_NAMES += ["delta_gamma_poisson_link", "delta_lognormal_poisson_link"]
FAMILIES: dict[str, Family] = {n: import_module(f"stbayes.families.{n}").FAMILY for n in _NAMES}
