"""Which of the space-time model's options have no effect, and why."""

from stbayes.families.base import Family

_NO_TIME = "without time=, since the model is then purely spatial"


def idle_in_model(covariance: str, time: object, is_latent: bool) -> dict[str, str]:
    if covariance == "independent":
        reason = "with covariance='independent', which has no correlation"
        return dict.fromkeys(["space_corr", "time_corr", "anisotropy", "share_range"], reason)
    if time is not None:
        reason = f"with covariance='{covariance}', which has only one spatial field"
        return {"share_range": reason} if covariance in ("sum", "separable") else {}
    # It still takes the nugget from a family that has a scatter of its own.
    if covariance == "two_field" and is_latent:
        return dict.fromkeys(["time_corr", "share_range"], _NO_TIME)
    return dict.fromkeys(["covariance", "time_corr", "share_range"], _NO_TIME)


def idle_in_fit(family: Family) -> dict[str, str]:
    reason = f"on a fit of the {family.name} family, whose totals need no random draws"
    return dict.fromkeys(["draws", "seed"], reason) if family.is_linear else {}
