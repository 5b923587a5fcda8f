"""Every model and design through the commands, and what they write."""

import base64
import io
import json
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxcure as jc
from jaxcure.cli import main
from tests.support import own, saved
from tests.support.simulate import FORMULA

pytestmark = pytest.mark.slow

OWN = str(Path(own.__file__))
HOSTILE = '=HYPERLINK("x")<script>alert(1)</script> $\\frac{a$ & 5%'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved.table().to_csv("rows.csv", index=False)


def run(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result


def table(result):
    return pd.read_csv(io.StringIO(result.stdout))


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("model", "flags"),
    [
        (jc.AFTCure(FORMULA, score="gehan"), "--model aft --score gehan"),
        (
            jc.CopulaCure(saved.CAUSES, copula=jc.Clayton(0.5), cause=1),
            "--model copula --copula clayton(tau=0.5) --cause 1 --censored 0",
        ),
        (
            jc.CumulativeIncidence(saved.CAUSES, horizon=[1, 2], cause=2, method="fine"),
            "--model cumulative-incidence --horizon 1,2 --cause 2 --method fine",
        ),
        (own.LIKELIHOOD, f"--model {OWN}"),
    ],
    ids=["aft", "copula", "horizons", "own"],
)
@pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")
def test_each_model_from_a_file_to_a_report_and_predictions(model, flags):
    formula, again = ([], flags.split()) if OWN in flags else ([model.formula], [])
    files = ["--save", "a.jaxcure", "--report", "a.html", "--format", "csv"]
    found, fit = run("fit", "rows.csv", *formula, *flags.split(), *files), model.fit(saved.table())
    assert_allclose(table(found)["estimate"], fit.tidy()["estimate"], rtol=1e-6)
    assert all(x in Page("a.html").text for x in (fit._contents.title, "Accuracy", "Wald tests"))
    found = run("predict", "a.jaxcure", "rows.csv", "--times", "1,2", "--format", "csv", *again)
    assert_allclose(table(found).iloc[:, 1:], fit.predict(times=[1, 2]).iloc[:, 1:], atol=1e-6)


def test_a_bayesian_fit_that_has_not_mixed():
    model, options, _ = saved.CASES["posterior"]
    flags = [f"--{name}={value}" for name, value in options.items()]
    flags += ["--model=bayesian", f"--incidence={model.incidence}", "--sigma=0.5", "--interval=hpd"]
    found = run(
        "fit",
        "rows.csv",
        model.formula,
        *flags,
        "--format=json",
        "--save=a.jaxcure",
        "--report=a.html",
        code=3,
    )
    document = strict(found.stdout)
    assert (document["status"], document["loglik"]) == ("unmixed", None)
    assert "mixed poorly" in found.stderr
    right = jc.load("a.jaxcure").tidy(interval="hpd")
    pd.testing.assert_frame_equal(pd.DataFrame(document["coefficients"]), right)
    assert "mixed poorly" in Page("a.html").text
    median = jc.load("a.jaxcure").tidy(exponentiate=True).query("term == 'arm'")["median"].item()
    ratios = Page("a.html").text.partition("Odds ratio of being uncured, at the same individual")[2]
    assert f"arm{median:.2f}" in ratios
    assert "did not converge" in run("predict", "a.jaxcure", "rows.csv", code=3).stderr


def test_designs_and_penalties():
    rows = saved.DESIGN.draw(saved.table(), seed=1)
    rows.assign(sub=rows["sub"].map({0: "no", 1: "yes"})).rename(columns=str.upper).to_csv(
        "two.csv"
    )
    flags = ["--model=transformation", "--format=csv"]
    design = "CaseCohort('sub', {'age': 'guess'}, q1=0.6, q2=1)"
    found = run("fit", "two.csv", FORMULA, *flags, "--design", design)
    pd.testing.assert_frame_equal(table(found), saved.fitted("design").tidy(), rtol=1e-8)
    found = run("fit", "rows.csv", FORMULA, *flags, "--penalty=Ridge(3)")
    right = jc.Transformation(FORMULA).fit(saved.table(), penalty=jc.Ridge(3))
    pd.testing.assert_frame_equal(table(found), right.tidy(), rtol=1e-8)


def test_a_plan_takes_every_model_and_design():
    Path("plan.toml").write_text(
        """scenario = "cao-2024-table-2-1"
n = 600
replicates = 2
seed = 1
[models."=srs"]
model = "transformation"
formula = "Surv(time, event) ~ x + z"
design = "RandomSample(200)"
"""
    )
    found = run(
        "study",
        "plan.toml",
        "--format=json",
        "--output=a.csv",
        "--report=a.html",
        "--estimates=b.csv",
    )
    entry = jc.Transformation("Surv(time, event) ~ x + z"), {"design": jc.RandomSample(200)}
    right = jc.study(jc.scenarios.get("cao-2024-table-2-1"), entry, n=600, replicates=2, seed=1)
    assert_allclose(pd.DataFrame(strict(found.stdout)["performance"])["bias"], right.tidy()["bias"])
    assert {*pd.read_csv("a.csv")["model"], *pd.read_csv("b.csv")["model"]} == {"'=srs"}
    assert "jaxcure study plan.toml" in Page("a.html").text

    from jaxcure.cli.plan import read_plan

    tables = f"""[models.bayes]
model = "bayesian"
formula = "Surv(time, event) ~ x"
priors = "Priors(latency_variance=4)"
draws = 50
[models.mine]
model = '{OWN}:EQUATIONS'
design = "FADS('srs', {{'x': 'a'}}, 'stratum', cuts=Cuts([1]), sizes=(100, 5))"
"""
    Path("plan.toml").write_text(f'scenario = "cao-2024-table-2-1"\nn = 600\n{tables}')
    models = read_plan(Path("plan.toml"))["models"]
    assert (models["bayes"][0].priors.latency_variance, models["bayes"][1]) == (4, {"draws": 50})
    assert isinstance(models["mine"][0], jc.EstimatingEquations)
    assert models["mine"][1]["design"].cuts == jc.Cuts([1])


def test_users_text_stays_text():
    rows = saved.table()
    rows.assign(site=rows["site"].replace({"west": HOSTILE, "north": "(north)"})).to_csv("rows.csv")
    files = "--report a.html --plot-by site --output a.tex --output a.md --save a.jaxcure"
    run(
        "fit",
        "rows.csv",
        "Surv(time, event) ~ site",
        "--incidence=site",
        *files.split(),
        "--bootstrap=5",
        "--seed=1",
    )
    page = Page("a.html")
    assert all(x in page.text for x in (HOSTILE, "Bootstrap", "Follow-up", "--plot-by site"))
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    sources = [found["src"] for _, found in page.tags if "src" in found]
    assert len(sources) == 4
    for head, _, content in (source.partition(",") for source in sources):
        assert head == "data:image/svg+xml;base64"
        assert not ElementTree.fromstring(base64.b64decode(content)).findall(".//{*}script")
    run("predict", "a.jaxcure", "rows.csv", "--keep=site", "--output=a.csv", "--output=a.tex")
    assert f"'{HOSTILE}" in set(pd.read_csv("a.csv")["site"])
    assert r"\$\textbackslash{}frac\{a\$ \& 5\%" in Path("a.tex").read_text(encoding="utf-8")


def test_json_holds_every_section_and_predict_averages():
    flags = "--diagnostics --cross-validate 3 --times 1 --bootstrap 5 --seed 2 --cure-at arm=0,1"
    formula, rows = "Surv(time, event) ~ arm", saved.table()
    found = run("fit", "rows.csv", formula, *flags.split(), "--format=json", "--save=a.jaxcure")
    document, fit = strict(found.stdout), jc.MixtureCure(formula).fit(rows)
    for key, right in {
        "wald_tests": fit.wald_test(),
        "follow_up": jc.follow_up("Surv(time, event) ~ 1", rows),
        "cross_validation": fit.cross_validate(3, times=1, seed=2).tidy(),
        "bootstrap": fit.bootstrap(5, seed=2).tidy(),
    }.items():
        pd.testing.assert_frame_equal(pd.DataFrame(document[key]["table"]), right, rtol=1e-7)
    found = run("predict", "a.jaxcure", "--at=arm=0,1", "--format=json")
    pd.testing.assert_frame_equal(
        *map(pd.DataFrame, (strict(found.stdout)["predictions"], document["cure"]["table"]))
    )
    found = run(
        "predict",
        "a.jaxcure",
        "rows.csv",
        *["--at", "arm=0,1", "--average", "--difference", "--format", "csv"],
    )
    pd.testing.assert_frame_equal(table(found), fit.standardise({"arm": [0, 1]}, difference=True))
    found = run("predict", "a.jaxcure", "--at=arm=1", "--probabilities=0.99", "--format=json")
    assert strict(found.stdout)["predictions"][0]["estimate"] == "Inf"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit rows.csv", "needs a formula"),
        ("fit rows.csv F --modle aft", "Did you mean"),
        ("fit rows.csv F --model cox", "must be one of mixture"),
        ("fit rows.csv F --model cumulative-incidence", "needs --horizon"),
        ("fit rows.csv F --model aft --transform po", "takes no --transform"),
        ("fit rows.csv F --draws 10", "takes no --draws"),
        ("fit rows.csv F --model bayesian --bootstrap 10", "takes no --bootstrap"),
        ("fit rows.csv F --bootstrap 10 --interval hpd", "for a Bayesian model"),
        ("fit rows.csv F --design exit(1)", "Write a design as"),
        ("fit rows.csv F --output rows.csv", "name the same file"),
        ("fit rows.csv F --times 1", "--times needs"),
        ("fit none.xlsx F", "cannot be read"),
        ("predict rows.csv rows.csv", "is no saved fit"),
        ("predict a.jaxcure rows.csv --at arm=1", "DATA or --at"),
        ("predict a.jaxcure --times soon", "not a valid float"),
    ],
)
@pytest.mark.quick
def test_bad_input_is_one_line(arguments, message):
    found = run(*(FORMULA if word == "F" else word for word in arguments.split()), code=2)
    assert (message in found.stderr, found.stderr.count("\n")) == (True, 1)


def test_a_fault_of_ours_has_its_own_code(monkeypatch):
    monkeypatch.delenv("JAXCURE_TRACEBACK", raising=False)
    monkeypatch.setattr(jc.MixtureCure, "fit", lambda *_, **__: {}["slip"])
    assert "jaxcure itself failed (KeyError" in run("fit", "rows.csv", FORMULA, code=1).stderr
