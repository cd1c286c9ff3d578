import base64
import hashlib
import html
import json
import os
import pickle
import re
import shlex
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest
import small_models
from click.testing import CliRunner
from paths.nonconcave import FAMILIES

import harvestopt
from harvestopt.analysis.checks.result import Checks
from harvestopt.errors import InputError, SolveError
from harvestopt.interface.cli import main
from harvestopt.model.places import bundled_models

MARKUP = r"<script>alert(1)</script> & \input{x} 5% $a_b^2$ #"
POND = f'''r"""A pond {MARKUP}"""
from harvestopt import Model

T = {MARKUP!r}
model = Model()
r = model.parameter("r", 0.5, unit=T, doc=T, source=T)
model.discount(0.1)
X = model.stock("X", initial=90, shadow_price="lambda", unit="fish", doc=T, label=T)
Y = model.control("Y", bounds=(0, None), unit="fish", doc="catch")
model.define("twice", 2 * X, unit=T, doc=T)
model.next(X, X + r * X * (1 - X / 100) - Y)
model.rule("cap", Y <= 20, shadow_price="omega", doc=T)
model.regime("owner", maximize=2 * Y - Y**2 / 100, doc=T)
model.regime("custom", maximize=Y, fix={{"Y": 0.1 * X}}, rules=[])
'''


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pond.py").write_text(POND)


def run(line, status=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


class Page(HTMLParser):
    def __init__(self, file="r.html"):
        super().__init__()
        self.tags, self.links, self.sections, self.section = set(), [], {"": ""}, ""
        self.source = Path(file).read_text("utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]
        if tag == "section":
            self.section = dict(attributes)["id"]
            self.sections[self.section] = ""

    def handle_data(self, data):
        self.sections[self.section] += data + " "


@pytest.mark.smoke
def test_a_report_says_what_to_do_and_how_to_repeat_it():
    line = "report pond.py --output r.html --years 8 --set r=0.6 --rule 'X >= 5 @ 2:' --ipopt max_iter=500"
    run(line)
    page = Page()
    order = "recommendation regimes the-path prices sensitivities checks parameters repeating-the-run"
    assert list(page.sections)[1:] == order.split()

    # The golden rule r(1 − 2X/100) = δ, against a tenth of the stock a year.
    best, custom = 50 * (1 - 0.1 / 0.6), 100 * (1 - 0.1 / 0.6)
    catch, usual = 0.6 * best * (1 - best / 100), 0.1 * custom
    more = (2 * catch - catch**2 / 100) - (2 * usual - usual**2 / 100)
    advice = page.sections["recommendation"]
    assert "This year — catch: 20 fish." in advice
    assert f"each year — catch: {catch:.4g} fish." in advice
    assert f"gains {more:.4g} more a year" in advice and "not held to cap" in advice

    ranked = page.sections["sensitivities"]
    assert "The largest elasticities" in ranked and "JSON" not in ranked and "Name one" not in ranked

    assert "CHANGED for this run from 0.5" in page.sections["parameters"]
    assert "rule_1: X >= 5; from year 2" in page.sections["parameters"]
    repeat = page.sections["repeating-the-run"]
    assert f"harvestopt {line}" in repeat and "IPOPT 3." in repeat
    assert hashlib.sha256(Path("pond.py").read_bytes()).hexdigest() in repeat
    assert os.getcwd() not in page.source

    assert not page.tags & {"script", "link", "iframe", "object"}
    assert all(link.startswith(("#", "data:image/svg+xml;base64,")) for link in page.links)
    assert all(MARKUP in page.sections[name] for name in ("", "recommendation", "regimes", "parameters"))
    figures = [base64.b64decode(link.partition(",")[2]) for link in page.links if link.startswith("data:")]
    assert len(figures) >= 5 and not any(b"<script" in figure for figure in figures)


def test_bad_calls_are_refused_before_solving(monkeypatch):
    monkeypatch.setattr("harvestopt.paths.optimization.solve.path", None)
    Path("r.html").write_text("mine")
    assert "--force" in run("report pond.py --output r.html", 2).stderr
    with pytest.raises(InputError, match="overwrite=True"):
        harvestopt.load("pond.py").report("r.html")
    assert Path("r.html").read_text() == "mine"
    for options in ("x.pdf", "x.html --rounds 2", "x.html --years 0", "x.html --regime nobody", "no/x.html"):
        run(f"report pond.py --output {options}", 2)
    assert not list(Path().glob("x.*"))


@pytest.mark.slow
def test_a_failed_check_and_a_failed_regime_come_first():
    more = 'model.condition("(1)", Y, 3 - Y, regimes="owner")\nmodel.rule("much", Y >= 19)\n'
    more += 'model.regime("greedy", maximize=Y, rules=["much"])\n'
    Path("pond.py").write_text(POND.replace("/ 100, doc=T", '/ 100, rules=["cap"]') + more)
    Path("r.html").write_text("old")
    assert "Stated conditions" in run("report pond.py --output r.html --years 3 --force", 1).stderr
    page = Page()
    advice = page.sections["recommendation"]
    assert advice.index("Do not rely") < advice.index("Stated conditions") < advice.index("This year")
    assert "No steady state was found for regime greedy" in advice and "greedy" in page.sections["regimes"]


@pytest.mark.exhaustive
def test_no_optimum_is_no_recommendation():
    with pytest.raises(SolveError, match="infeasible") as caught:
        harvestopt.load("pond.py").with_rule("full", "X >= 95").report("r.html", years=3)
    page = Page()
    assert "There is no recommendation" in page.sections["recommendation"]
    assert "the-path" not in page.sections
    assert "no_steady_state" in [notice["code"] for notice in caught.value.checks.notices]
    assert "Wrote x.html" in run("report pond.py --output x.html --years 3 --rule 'X >= 95'", 1).stderr


@pytest.mark.slow
def test_the_checks_carry_the_reports_notices():
    Path("pond.py").write_text(f'{POND}model.regime("greedy", maximize=Y, fix={{"Y": 19}}, rules=[])\n')
    checks = harvestopt.load("pond.py").report("r.html", years=3, command="make <report>")
    page = Page()
    assert isinstance(checks, Checks) and "make <report>" in page.sections["repeating-the-run"]
    assert checks.warnings and all(warning in page.sections["recommendation"] for warning in checks.warnings)
    assert pickle.loads(pickle.dumps(checks)).notices == checks.notices


@pytest.mark.slow
def test_a_message_does_not_give_away_the_models_folder(tmp_path, monkeypatch):
    Path("pond.py").write_text(POND.replace("2 * Y - Y**2 / 100", "Y + (X - 200) ** 0.5"))
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert str(tmp_path) in run("report ../pond.py --output r.html", 1).stderr
    assert "pond.py:" in Page().sections["recommendation"] and str(tmp_path) not in Page().source


@pytest.mark.slow
def test_latex_is_rounded_like_the_text_and_keeps_text_as_text():
    latex, text = run("compare pond.py --format latex").stdout, run("compare pond.py").stdout
    objectives = re.search(r"Objective +(\S+) +(\S+)", text).groups()
    assert "Objective & {} & {} &".format(*objectives) in latex
    assert r"$\lambda$ &" in latex and re.search(r"\$X\$ & 40 & 80 & .*fish", latex)
    assert r"\textbackslash{}input\{x\} 5\% \$a\_b" in latex and r"\input" not in latex
    run("path pond.py --years 3 --output p.tex")
    assert Path("p.tex").read_text() == harvestopt.load("pond.py").path(years=3).to_latex()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page():
    lines = ["compare moose", "compare pond.py", "path moose --years 60", "path moose_pine", "steady moose_pine"]
    lines += [
        "steady fishery --period 2",
        "check fishery",
        "explain moose",
        "sensitivity moose",
        "plan moose --years 4",
    ]
    lines += ["simulate pond.py --years 3 --fix Y=5"]
    texts = [run(f"{line} --format latex").stdout for line in lines]
    assert "& OM & LOF & LO & Current &" in texts[0]
    body = "\n".join(texts)
    start = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    Path("all.tex").write_text(f"{start}\n{body}\\end{{document}}\n")
    for _ in range(2):
        done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "all.tex"], capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout[-2000:]
    assert b"Overfull \\hbox" not in done.stdout


UNREPORTED = {"counted_herd", "two_sex_herd", "ducks", "regime_shift", "uneven_forest", "walleye"}
"""These have no regime, or have states, events or options."""


@pytest.mark.exhaustive(every=9)
@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in bundled_models() if name not in UNREPORTED])
def test_every_bundled_model(name):
    run(f"report {name} --output r.html")
    page = Page()
    assert "checks passed" in page.sections["recommendation"] and "img" in page.tags
    assert str(bundled_models()[name].parent) not in page.source


@pytest.mark.slow
def test_a_plan_without_a_long_run():
    assert small_models.cake(salvage=None).report("r.html", years=5, end="free")
    assert "In the long run" not in Page().sections["recommendation"]


@pytest.mark.exhaustive
def test_a_plan_that_ends_in_a_cycle():
    stressed = harvestopt.load("trophy").with_parameters(theta=0.25)
    stressed.report("r.html", years=10)
    page = Page()
    mean = stressed.steady_state(period=2).objective / 1e6
    assert f"cycle of 2 years, whose mean yearly gain is {mean:.4g} million NOK" in page.sections["recommendation"]
    assert "in the long run's cycle" in page.sections["the-path"]


@pytest.mark.slow
def test_a_steady_state_that_loses_to_the_recommended_cycle_raises_no_alarm():
    checks = harvestopt.load("pulse_fishing").report("r.html", years=8)
    assert not checks.failures and any("A cycle of 4 years is better" in warning for warning in checks.warnings)
    assert set(checks.table.query("check == 'A maximum' and verdict == 'pass'")["kind"]) >= {"path", "cycle"}


@pytest.mark.slow
def test_a_plan_that_never_settles_is_set_beside_the_steady_state(monkeypatch):
    """The plan's cycle of 21 years is hidden, so that it is only seen to fluctuate."""
    monkeypatch.setattr("harvestopt.paths.optimization.steady._LONGEST_SEEN", 10)
    model = FAMILIES["one"](434).model()
    assert not model.report("r.html", years=8).failures
    gain = model.steady_state().objective
    assert f"does not lead to the steady state, whose yearly gain is {gain:,.0f}" in Page().sections["recommendation"]


BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
# A headless window cannot be as narrow as a phone, but a frame can.
FRAME = """<iframe style="width:{width}px;height:800px;border:0" srcdoc="{page}" onload="
const page = this.contentDocument, root = page.documentElement;
document.body.textContent = JSON.stringify({{
  spill: root.scrollWidth - root.clientWidth,
  scrolling: [...page.querySelectorAll('.scroll')].filter(box => box.scrollWidth > box.clientWidth).length,
  drawn: [...page.images].map(image => image.naturalWidth > 0),
  scripts: page.scripts.length}})"></iframe>"""


def browse(file, *options):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *flags.split(), f"--user-data-dir={Path('profile').resolve()}", *options]
    return subprocess.run([*command, Path(file).resolve().as_uri()], capture_output=True, timeout=180, check=True)


@pytest.mark.exhaustive(every=2)
@pytest.mark.slow
@pytest.mark.skipif(not BROWSER, reason="needs Chromium")
@pytest.mark.parametrize("model", ["pond.py", "moose"])
def test_in_a_browser(model):
    run(f"report {model} --output r.html")
    for width in (1280, 360):
        Path("frame.html").write_text(FRAME.format(width=width, page=html.escape(Page().source)), "utf-8-sig")
        seen = json.loads(re.search(rb"<body>(\{.*?\})", browse("frame.html", "--dump-dom").stdout)[1])
        assert seen["spill"] == seen["scripts"] == 0
        assert seen["drawn"] and all(seen["drawn"])
        assert bool(seen["scrolling"]) == (width == 360)
    browse("r.html", f"--print-to-pdf={Path('r.pdf').resolve()}")
    assert 3 <= len(re.findall(rb"/Type\s*/Page\b", Path("r.pdf").read_bytes())) <= 20
