"""report.html says what the text says, needs no other file, and shows a user's names as text."""

import json
import re
import warnings
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure

from udrl.learned import Transitions, fit_dynamics, sensitivity
from udrl.learned.reports.page.document import write_page
from udrl.learned.reports.page.wording import centre_and_ends
from udrl.support.page import charts

pytestmark = pytest.mark.filterwarnings("ignore::udrl.UdrlWarning", "ignore:Glyph")
NAMES = ['<script>alert("x")</script> & $x$', "待ち行列 עומס"]


def numbers(text):
    return [float(each.replace(",", "")) for each in re.findall(r"-?\d[\d,.]*", text)]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts, self.open = set(), {}, [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = "\n".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.open += [tag] * (tag != "meta")
        for name, value in attributes:
            self.attributes.setdefault(name, []).append(value)

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, text):
        if not text.isspace():
            self.texts.append(text.replace("\u200e", ""))

    def figure(self, after):
        """The numbers in the cell that follows these texts."""
        at = 0
        for text in after:
            at = self.texts.index(text, at)
        return [float(part.replace(",", "")) for part in self.texts[at + 1].split(" ± ")]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Of a model that lacks a lag, in units far from 1."""
    rng, path = np.random.default_rng(0), np.zeros((600, 2))
    for step in range(2, len(path)):
        path[step] = path[step - 1] - 0.6 * path[step - 2] + rng.normal(size=2)
    path = (path + 5) * [1000, 0.001]
    model = fit_dynamics(
        Transitions(path[:-1], None, path[1:], state_names=NAMES), "gaussian", max_epochs=0, seed=0
    )
    report = sensitivity(model, None, lambda states, _: states[:, 0], replications=100, seed=0, n_jobs=1)
    folder = tmp_path_factory.mktemp("report")
    report.save(folder, about={"<b>Cost": "</dd><img src=x>"})
    return report, folder


def test_the_page_fetches_nothing_and_names_stay_text(saved):
    page = Page(saved[1] / "report.html")
    assert not page.tags & {"script", "link", "img", "iframe", "b"}
    assert not page.attributes.keys() & {"src", "href"}
    assert not re.search(r"url\(|@import", page.text)
    assert {*NAMES, "<b>Cost", "</dd><img src=x>"} <= set(page.texts)
    assert f"Values of {NAMES[0]}" in page.attributes["aria-label"]
    # The charts refer only to their own parts.
    assert all(link.startswith("#") for link in page.attributes["xlink:href"])
    assert all(link.startswith("url(#") for link in page.attributes["clip-path"])
    assert "nan" not in " ".join(page.attributes["d"])


def test_the_style_sheet_has_each_colour_that_the_charts_name(saved):
    page = (saved[1] / "report.html").read_text(encoding="utf-8")
    assert "var(--model)" in page.partition("<svg")[2]
    assert all(f"--{name}: {color};" in page for name, color in charts.COLORS.items())


def test_the_verdict_comes_first_and_every_warning_stands_once(saved):
    report, page = saved[0], Page(saved[1] / "report.html")
    assert report.backtest.findings
    assert page.attributes["class"][0] == "notice bad"
    assert page.texts.index(report.backtest.verdict) < page.texts.index("The answer")
    assert [page.texts.count(warning) for warning in report.warnings] == [1] * len(report.warnings)
    assert "differs" in page.texts


def test_the_figures_are_those_of_the_text(saved):
    report, page = saved[0], Page(saved[1] / "report.html")
    low, high = report.interval()
    cost, ends = re.search(r"cost is (\S+) per step, with a 95% interval of (.*)\.", str(report)).groups()
    assert page.texts[page.texts.index("The answer") + 1] == cost and f"interval of {ends}." in page.text
    assert numbers(f"{cost} {ends}") == pytest.approx(
        [report.performance.mean, low, high], abs=(high - low) / 12
    )
    assert page.figure(["average cost"])[0] == pytest.approx(report.logged, abs=report.logged.stderr / 2)
    sentences = dict(re.findall(r"  If (.*), the cost would (.*)\.", str(report)))
    assert len(sentences) == 4
    assert all(page.texts[page.texts.index(change) + 1] == outcome for change, outcome in sentences.items())
    low, high = (100 * end[0] for end in report.interval(of="mean_shift"))
    shift = sentences[f"{NAMES[0]} came out 100 higher at every step"]
    assert shift.startswith("rise by")
    assert numbers(shift) == pytest.approx(
        [100 * report.mean_shift.mean[0], low, high], abs=(high - low) / 12
    )
    neediest = page.texts[page.texts.index("More data would help most where ") + 1]
    assert f"help most where {neediest.replace('≤', '<=').replace('≥', '>=')}." in str(report)


def test_a_reader_meets_no_nats_and_no_exponents(saved):
    for text in (str(saved[0]), Page(saved[1] / "report.html").text):
        assert not re.search(r"\bnats\b|\de[-+]\d", text)


@pytest.mark.parametrize(
    ("ends", "written"),
    [
        ((2.5737, 4.1737), ("3.4", "2.6 to 4.2")),
        ((1.094, 1.498), ("1.30", "1.09 to 1.50")),
        ((1.5e-7, 3.1e-7), ("0.00000023", "0.00000015 to 0.00000031")),
        ((4.41e8, 5.63e8), ("500,000,000", "440,000,000 to 560,000,000")),
        ((-0.04, 5), ("2.5", "0.0 to 5.0")),
    ],
)
def test_an_interval_has_no_more_digits_than_it_supports(ends, written):
    assert centre_and_ends(*ends) == written


def test_long_names_leave_the_panels_their_width():
    names = [f"{'temperature of the cooling water ' * 6}at inlet {count}" for count in (1, 2)]
    path = np.random.default_rng(0).normal(size=(300, 2))
    model = fit_dynamics(
        Transitions(path[:-1], None, path[1:], state_names=names), hidden=(4,), max_epochs=0, seed=0
    )
    figure = sensitivity(model, None, lambda states, _: states[:, 0], replications=100, seed=0).plot()
    with warnings.catch_warnings(action="error"):  # matplotlib warns where its layout collapses
        figure.draw_without_rendering()
    assert min(axes.get_window_extent().width for axes in figure.axes) > 0.2 * figure.bbox.width
    assert "at inlet 2" in figure.axes[2].get_legend().get_texts()[1].get_text()


def test_a_report_with_little_in_it_still_has_a_page(saved, tmp_path):
    contents = json.loads((saved[1] / "report.json").read_text())
    contents |= {"backtest": None, "logged": None, "effects": [], "kl": 0, "interval": [3, 3]}
    write_page(contents, tmp_path / "report.html", {})
    assert "95% interval of 3 to 3" in Page(tmp_path / "report.html").text


@pytest.mark.parametrize("ends", [(1e6 - 5, 1e6 + 5), (-4e-5, 4e-5), (4.4e8, 5.6e8), (-1, 1)])
def test_an_axis_says_its_values(ends):
    axes = Figure().add_subplot(xlim=ends)
    charts.round_ticks(axes.xaxis)
    labels = zip(axes.get_xticks(), axes.get_xticklabels(), strict=True)
    ticks = {value: label.get_text() for value, label in labels if ends[0] <= value <= ends[1]}
    assert len(ticks) > 2
    assert [float(text.replace(",", "")) for text in ticks.values()] == pytest.approx(list(ticks), rel=1e-9)
