import pytest

import stbayes as stb
from stbayes.spacetime.fit import SpaceTimeFit
from tests import points

TOWS = points.tows(20)


@pytest.mark.parametrize(
    ("name", "ours"),
    [
        ("spatial_varying", r"\+ spatial_varying\(trend\)"),
        ("time_varying", r"\+ time_varying\(depth\)"),
        ("spatiotemporal", "covariance='two_field'"),
        ("spatial", "'space_var': 0"),
        ("offset", r"offset\(log\(effort\)\)"),
        ("extra_time", r"total\(frame=\)"),
        ("REML", r"fit\('reml'\)"),
        ("weights", "trials="),
    ],
)
def test_the_model_answers_with_our_spelling(name, ours):
    with pytest.raises(stb.InputError, match=f"SpaceTimeModel takes no {name}=.*{ours}"):
        stb.SpaceTimeModel("level ~ 1", TOWS, **points.PLACE, **{name: "x"})


def test_so_do_fit_and_total():
    model = stb.SpaceTimeModel("level ~ 1", TOWS, **points.PLACE)
    with pytest.raises(stb.InputError, match=r"fit\(\) takes no reml="):
        model.fit(reml=True)
    with pytest.raises(stb.InputError, match=r"total\(\) takes no newdata=.*frame=grid"):
        SpaceTimeFit.total(None, weights="area", newdata=TOWS)
    with pytest.raises(TypeError, match="colour"):
        model.fit(colour="red")
