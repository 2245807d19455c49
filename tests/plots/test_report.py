"""The report leads with an honest verdict, needs no other file, and shows labels as text."""

import base64
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

import lpope
from lpope import plots

AWKWARD = '<script>"$x_{$" & 政\x07'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text(encoding="utf-8").partition("</head>")[2])

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts += [data] if data.strip() else []

    @property
    def verdict(self):
        return self.tags[2][1]["class"], self.texts[1]


@pytest.fixture
def write(tmp_path):
    def page(result, **options):
        plots.report(result, tmp_path / "out.html", **options)
        return Page(tmp_path / "out.html")

    return page


@pytest.fixture(scope="module")
def bandit():
    """The awkward action pays 1 more than the others, and costs 1 half the time."""
    rows = [
        (AWKWARD, action, bonus + k % 2, bonus * (k % 2), "end", True)
        for k in range(200)
        for action, bonus in ((AWKWARD, 1), ("b", 0), ("c", 0))
    ]
    columns = ["state", "action", "reward", "harm", "next_state", "terminated"]
    return lpope.read_logs(pd.DataFrame(rows, columns=columns).rename_axis("episode").reset_index())


def always(*actions):
    return {action: {AWKWARD: action} for action in actions}


def test_labels_stay_text_and_nothing_is_fetched(bandit, write):
    safe = (lpope.cost("harm") <= 0.8).named(AWKWARD)
    learned = lpope.optimize(bandit, gamma=1, constraints=safe, seed=0)
    frontier = lpope.frontier(bandit, safe, gamma=1)
    page = write(replace(learned, warnings=(AWKWARD,)), title=AWKWARD, frontier=frontier)
    assert page.texts.count(AWKWARD) >= 5  # The title, a constraint, a warning, a state, an action.
    assert not {tag for tag, _ in page.tags} & {"script", "link", "a", "iframe"}
    sources = [attributes["src"].split(",") for _, attributes in page.tags if "src" in attributes]
    assert [kind for kind, _ in sources] == ["data:image/svg+xml;base64"] * 2
    drawing = ElementTree.fromstring(base64.b64decode(sources[1][1]))
    assert '<script>"$x_{$" & 政' in "".join(drawing.itertext())


def test_an_evaluation_opens_with_its_interval_and_any_broken_constraint(bandit, write):
    limit = (lpope.cost("harm") <= 0.1).named("harm")
    result = lpope.evaluate(bandit, {AWKWARD: AWKWARD}, gamma=1, constraints=limit)
    page = write(result, level=0.8)
    low, high = result.confidence_interval(0.8)
    assert page.verdict[0] == "verdict bad"
    assert page.verdict[1].endswith(f"1.5000, 80% interval {low:.4f} to {high:.4f}.")
    assert page.texts[2] == "Constraint harm: broken."


def test_the_verdict_points_to_the_warnings(bandit, write):
    result = lpope.evaluate(bandit, {AWKWARD: {"b": 0.5, "unlogged": 0.5}}, gamma=1)
    page = write(result)
    assert page.verdict[0] == "verdict doubt"
    assert "before you act" in page.texts[2]
    assert set(page.texts) >= set(result.warnings) != set()


@pytest.mark.parametrize(
    ("actions", "headline"),
    [(("b", AWKWARD), f"{AWKWARD} is the best"), (("b", "c"), "can't tell it from c")],
)
def test_a_winner_is_named_only_if_the_logs_show_one(bandit, write, actions, headline):
    assert headline in write(lpope.compare(bandit, always(*actions), gamma=1)).verdict[1]


def test_an_uncertified_policy_is_marked(bandit, write):
    plain = lpope.optimize(bandit, gamma=1, constraints=lpope.cost("harm") <= 0.1, confidence=None)
    assert write(plain).verdict == ("verdict bad", plain.verdict)


def test_a_failed_write_leaves_the_earlier_report(bandit, tmp_path, monkeypatch):
    def fill_the_disk(path, text, **_):
        path.write_bytes(text[:100].encode())
        raise OSError(28, "No space left on device")

    (target := tmp_path / "out.html").write_text("earlier")
    result = lpope.evaluate(bandit, "logged", gamma=1)
    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(lpope.InputError, match="No space"):
        plots.report(result, target)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_the_wrong_result_is_refused(bandit, write):
    with pytest.raises(lpope.InputError, match="evaluate, compare or optimize; got Logs"):
        write(bandit)
    with pytest.raises(lpope.InputError, match="frontier="):
        write(lpope.evaluate(bandit, "logged", gamma=1), frontier=pd.DataFrame())
