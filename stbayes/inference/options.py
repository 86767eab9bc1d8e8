"""The options that a method of fitting or sampling does not use, in either model."""

from stbayes.errors import warn_of_idle


def warn_of_tuning(method: str, given: set[str]) -> list[str]:
    reason = f"with method='{method}', since it only tunes NUTS"
    idle = dict.fromkeys(["warmup", "target_accept"], reason) if method != "nuts" else {}
    return warn_of_idle(idle, given)


def warn_of_priors(method: str, priors: object) -> list[str]:
    if method == "map" or not priors:
        return []
    reason = f"on a fit by {method.upper()}. To use them, call fit('map') or sample()"
    return warn_of_idle({"priors": reason})
