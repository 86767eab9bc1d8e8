"""What a formula cannot mean gets the spelling that works, and Python's spellings keep theirs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stbayes as stb
from stbayes.formulas.formula import Design, Formula, check_rank, check_storable
from tests.formulas.test_against_r import NEW, SITES, SURVEYED, design_of

MIXED = SURVEYED.assign(cased=SURVEYED["g"].replace({"v": "V"}))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("cr(a, df=3)", r"Write ns\(x, df = 3\)"),
        ("bs(a, df=5, intercept=TRUE)", "constant of its own"),
        ("te(a)", r"write s\(x\)"),
        ("factor(g, ['v', 'u'])", "levels lacks 'w'"),
        ("factor(g, labels = c('a', 'b'))", "2 labels for 3 levels"),
        ("factor(g, exclude = 'u')", "'exclude' is not among the arguments"),
        ("relevel(factor(year), ref = 2020)", "write ref = '2020'"),
        ("relevel(f, 'Low')", "the levels are 'low', 'mid' and 'high'"),
        ("as.numeric(g)", r"as.numeric\(factor\(x, levels"),
        ("as.numeric(factor(cased))", "depends on the language"),
        ("ordered(cased)", "depends on the language"),
        ("I(f > 'low')", r"ordered\(x, levels"),
        ("I(g - 1)", "needs numbers"),
        ("factor(h, levels = rev(c('p', 'q')))", "List the values"),
        ("substr(g, 1, 1)", r"column of the table\.$"),
        ("factr(g)", "Did you mean 'factor'"),
        ("log(f)", "needs numbers"),
        ("ifelse(burnt, f, 'none')", r"as.character\(x\)"),
        ("ifelse(burnt, 'yes', NA)", "undefined on rows"),
        ("I(log(z) > 0)", "undefined on rows"),
        ("cut(a, c(2, 5, 8))", r"c\(-Inf, 5, Inf\)"),
        ("I(g == c('u', 'v'))", "use %in%"),
        ("g %in% c('u', 'v')", r"Write I\(g %in% c"),
        ("I(burnt && wet)", "Write &"),
        ("I(burnt || wet)", r"Write \|"),
        ("{a + z}", r"Write I\(a \+ b\)"),
        ("I(burnt and wet)", "Write &"),
        ("I(k % 2)", "Write %%"),
        ("C(h, Treatment('q'))", "Write contr.treatment"),
        ("factor(h, contr.sum)", r"C\(x, contr.sum\)"),
        ("2:z", r"inside I\(\)"),
        ("I(1 < a < 5)", r"1 < x & x < 5"),
        ("I(a:z)", "makes a sequence"),
        ("I(g = 'u')", "not among the arguments"),
        ("a / 2", r"inside I\(\)"),
        ("a * 2", r"inside I\(\)"),
        ("a^0.5", r"write I\(a\^0.5\)"),
        ("g:(1 + a)", "terms of their own"),
        ("d$a", "without its table"),
        ("a[1]", "as a column"),
        (".", "List the covariates"),
        ("np.log(a, 10)", r"write log\(x, 10\)"),
        ("log(a, 10, 2)", "too many arguments"),
        ("poly(k, 4)", "less than the 4 distinct values"),
        ("ns(k, 9)", "lower df"),
        ("ns(a, 1e9)", "from 1 to 500"),
        ("I(k %in% 1:1e12)", "number of steps"),
        ("I(2)", "a value for each row"),
        ("(" * 2000 + "a" + ")" * 2000, "cannot be read"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals_name_the_cure(terms, message):
    with pytest.raises(stb.InputError, match=message):
        design = design_of(terms, MIXED)
        check_rank(design.matrix, design.terms)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("burnt * z", ["burnt", "z", "burnt:z"]),
        ("h + h:burnt", ["h[T.q]", "h[p]:burnt", "h[q]:burnt"]),
        ("h + a %in% h", ["h[T.q]", "h[p]:a", "h[q]:a"]),
        ("I(a>5) + I( z^2 ) + log(elev.m)", ["I(a > 5)", "I(z ** 2)", "log(`elev.m`)"]),
        ("np.log(a) + a.clip(2,7)", ["np.log(a)", "a.clip(2, 7)"]),
        ("as.factor(h)", ["factor(h)[T.q]"]),
        ('C(h, contr.treatment("q"))', ["C(h, contr.treatment('q'))[T.p]"]),
        ("I(a*-z) + I(z**2-1)", ["I(a * -z)", "I(z ** 2 - 1)"]),
        ("poly(a, 2, raw=True)", ["poly(a, 2, raw=True)[0]", "poly(a, 2, raw=True)[1]"]),
        ("bs(a, degree=2)", ["bs(a, degree=2)[1]", "bs(a, degree=2)[2]"]),
        ("cr(a, 2, constraints='center')", [f"cr(a, 2, constraints='center')[{n}]" for n in "12"]),
        ("Q('elev.m')", ["Q('elev.m')"]),
    ],
)
def test_python_s_spellings_mean_what_formulaic_takes_them_to(terms, names):
    design = design_of(terms)
    with pytest.warns(stb.StbayesWarning, match="keeps the meaning"):
        released = design_of(f"{terms} # as in format 1")
    assert design.terms == released.terms == ["Intercept", *names]
    assert_allclose(design.matrix, released.matrix)


@pytest.mark.parametrize("spelt", [str.upper, str.title, str.lower])
def test_true_and_false_from_a_text_file_are_logicals(spelt):
    terms = (
        "I(burnt + wet) + I(!burnt & wet) + ifelse(burnt, a, 0) + as.numeric(wet):z + scale(wet)"
        " + I(burnt == TRUE | a > 7) + I(wet == 1) + I(wet %in% TRUE) + ifelse(a > 5, wet, FALSE)"
    )
    read = SITES.assign(**{name: SITES[name].map(str).map(spelt) for name in ("burnt", "wet")})
    design, expected = design_of(terms, read[~read["new"]]), design_of(terms)
    assert_allclose(design.matrix, expected.matrix)
    assert_allclose(design.extend(read[read["new"]]), expected.extend(NEW))


def test_a_method_of_a_call_leaves_the_rules_those_of_r():
    design = design_of("0 + burnt + log(a, 10).clip(0, 0.5)")
    assert design.terms == ["burnt[False]", "burnt[True]", "log(a, 10).clip(0, 0.5)"]
    assert_allclose(design.matrix[:, 2], np.log10(SURVEYED["a"]).clip(0, 0.5))


def test_python_s_list_gives_levels():
    assert design_of("factor(h, ['q', 'p'])").terms[1] == "factor(h, ['q', 'p'])[T.p]"


@pytest.mark.parametrize("written", [lambda b: b.astype(int), lambda b: b.astype(str).str.upper()])
def test_new_rows_may_hold_a_logical_in_another_type(written):
    design = design_of("0 + burnt + I(burnt + wet)")
    assert_allclose(design.extend(NEW.assign(burnt=written(NEW["burnt"]))), design.extend(NEW))
    with pytest.raises(stb.InputError, match="TRUE or FALSE in the survey, but '2' on rows"):
        design.extend(NEW.assign(burnt=2))


@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        ("cut(a, c(0, 5, 20, 30))", {"a": 25}, r"level '\(20,30\]' on rows .* never surveyed"),
        ("cut(a, 3)", {"a": 25}, "'25' is in none of the intervals"),
        ("interaction(g, h)", {"h": "r"}, "never surveyed"),
        ("relevel(factor(g), 'v')", {"g": "a"}, "level 'a' on rows"),
        ("factor(g, labels = 1:3)", {"g": "a"}, "undefined on rows"),
        ("as.numeric(factor(year))", {"year": 2018}, "undefined on rows"),
        ("I(a - mean(a))", {}, r"depends on the other rows.*scale\(x, scale = FALSE\)"),
    ],
)
def test_new_rows_that_the_survey_says_nothing_of(terms, change, message):
    with pytest.raises(stb.InputError, match=message):
        design_of(terms).extend(NEW.assign(**change))


def test_a_factor_s_codes_are_those_of_the_survey():
    other = NEW.assign(f=pd.Categorical(NEW["f"].astype(str)))
    assert_allclose(design_of("as.numeric(f)").extend(other)[:, 1], NEW["f"].cat.codes + 1)


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("count^2", SITES["count"] ** 2),
        ("count - 1", SITES["count"] - 1),
        ("count / a", SITES["count"] / SITES["a"]),
        ("log(count, 2)", np.log2(SITES["count"])),
    ],
)
def test_the_left_side_is_arithmetic(response, expected):
    formula = Formula(f"{response} ~ 1", SITES)
    assert formula.is_transformed
    assert_allclose(formula.response_values(SITES), expected)


def test_an_offset_is_read_as_in_r():
    formula = Formula("count ~ offset(log(a, 10) + ifelse(burnt, 1, 0))", SITES, mixed=True)
    assert_allclose(formula.offset_values(SITES), np.log10(SITES["a"]) + SITES["burnt"])


def test_the_variance_and_detection_take_the_same_formulas():
    table = SITES.assign(x=np.arange(36.0), y=0.0, both=SITES["burnt"] + 0 + SITES["wet"])
    settings = {"x": "x", "y": "y", "covariance": "independent"}
    table = table.drop(columns="year")
    model = stb.SpaceTimeModel("count ~ 1", table, variance="~ I(burnt + wet)", **settings)
    (stratum,) = model.spec.strata.values()
    assert_allclose(stratum.variance.design(table)[:, 0], table["both"] - table["both"].mean())
    trials = table.assign(seen=table["count"] > 6)
    odds = [
        stb.Detection.from_trials(f"seen ~ {terms}", trials).sightings(table).odds
        for terms in ("0 + burnt + ns(a, 1)", "burnt + a")
    ]
    assert_allclose(*odds, rtol=1e-5)


@pytest.mark.parametrize("terms", ["a.clip(0, 1)", "I(np.cumsum(a))", "I(a * np.e)"])
def test_a_saved_formula_keeps_to_the_fixed_list(terms):
    with pytest.raises(stb.InputError, match="cannot be saved or loaded"):
        check_storable({"formula": f"count ~ {terms}"})


def test_hundreds_of_terms():
    table = pd.DataFrame(np.eye(400)).add_prefix("v")
    assert len(Design(Formula(f"v0 ~ {' + '.join(table.columns[1:])}", table), table).terms) == 400
