import base64
import csv
import io
import math
import re
import shutil
import subprocess
import unicodedata
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy import stats

import sqpkit
from sqpkit.study import Study
from sqpkit.study.reporting import canvas, figures, latex, tables
from support.studies import bowl

HOSTILE = [
    "<script>alert('$\\frac{')</script>",
    '=HYPERLINK("x"),\n1',
    "_50% & #1 ~ {x}^2'); DROP TABLE runs;--",
]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "figures").mkdir()
    for name in ("growth-2.png", "mine.png"):
        (folder / "figures" / name).touch()
    variants = dict(
        zip(HOSTILE, ["tr-ssqp", {"preset": "tr-ssqp", "hessian": "identity"}, "slsqp"], strict=True)
    )
    results = Study(
        name=HOSTILE[0],
        description=HOSTILE[0],
        variants=variants,
        problems=[bowl(2, "[first]"), bowl(5, HOSTILE[0]), bowl(3, "@SUM(1)", jac=None, hess=None)],
        noise="t2",
        tolerances=[1, 1e-2, 1e-9],
        seeds=2,
        max_iter=20,
    ).run(folder, workers=0)
    return results, results.report()


def drawn(results, name):
    plots = {plot.name: plot for plot in figures.plots(results._rows, results.runs, results.summary())}
    plots[name].panels[0].draw(axes := Figure().add_subplot())
    return axes


def test_the_page_is_self_contained_and_names_stay_text(report):
    page = Page(report[1])
    assert not {"script", "link", "iframe"} & {tag for tag, _ in page.tags}
    assert all(name in page.text for name in (HOSTILE[0], HOSTILE[2], "Failed (error)"))
    ids = {attributes.get("id") for _, attributes in page.tags}
    assert all(attributes["href"][1:] in ids for tag, attributes in page.tags if tag == "a")
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 1 + 3 + 1 + 3 + 1 + 1
    for source in images:
        image = Image.open(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,"))))
        assert np.asarray(image).std() > 10


def test_figures_are_files_too_and_stale_ones_go(report):
    files = {path.name: path.read_bytes()[:4] for path in (report[1].parent / "figures").iterdir()}
    names = [
        "stopping-times",
        "convergence",
        "growth",
        *(f"{kind}-profiles" for kind in ("performance", "metric", "data")),
    ]
    marks = {"pdf": b"%PDF", "png": b"\x89PNG"}
    assert files == {f"{name}.{kind}": mark for name in names for kind, mark in marks.items()} | {
        "mine.png": b""
    }


def test_csv_holds_every_run_and_no_formula(report):
    results, page = report
    with (page.parent / "tables/runs.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(results.runs) == 3 * 3 * 2 * 3
    assert {row["variant"] for row in rows} == {HOSTILE[0], f"'{HOSTILE[1]}", HOSTILE[2]}
    assert "'@SUM(1)" in {row["problem"] for row in rows}
    read = pd.read_csv(page.parent / "tables/summary.csv")
    assert read["iterations"].tolist() == results.summary()["iterations"].tolist()
    assert (
        pd.read_csv(page.parent / "tables/growth.csv")["fitted"].tolist()
        == results.growth()["fitted"].tolist()
    )


def test_latex_escapes_names(report):
    text = (report[1].parent / "tables/problems.tex").read_text(encoding="utf-8")
    assert r"\_50\% \& \#1 \textasciitilde{} \{x\}\textasciicircum{}2'); DROP" in text
    assert r"alert('\$\textbackslash{}frac\{')" in text
    assert "{[}first]" in text
    assert len({line.count(" & ") for line in text.splitlines() if line.endswith(r"\\")}) == 1


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex and booktabs")
def test_the_tables_compile_whatever_the_labels(report, tmp_path):
    signs = "".join(chr(code) for code in (*range(0x20, 0x530), *range(0x2000, 0x2300), 0x6F22, 0x1F600))
    labels = ["ε = 0.1, Δ ≤ 5", *(signs[first : first + 20] for first in range(0, len(signs), 20))]
    latex.write_latex(tables.Cells(["variant"], [[label] for label in labels]), tmp_path / "labels.tex")
    for table in (report[1].parent / "tables").glob("*.tex"):
        shutil.copy(table, tmp_path)
    inputs = "".join(rf"\input{{{table.name}}}\par" for table in tmp_path.glob("*.tex"))
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{inputs}\end{{document}}"
    (tmp_path / "paper.tex").write_text(document)
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"],
        cwd=tmp_path,
        capture_output=True,
    )
    assert done.returncode == 0, done.stdout[-2000:].decode(errors="replace")
    assert b"Missing character" not in (tmp_path / "paper.log").read_bytes()


def test_latex_spells_greek_signs_and_accents():
    assert latex.escaped("ε = 0.1, Δ ≤ 5") == r"$\varepsilon$ = 0.1, $\Delta$ $\leq$ 5"
    assert latex.escaped("Moré x² ≠ 漢") == r"Mor\'{e} x\textsuperscript{2} $\neq$ {[}U+6F22]"


def test_boxes_show_the_iterations_taken_and_mark_unsolved_runs(report):
    axes, runs = drawn(report[0], "stopping-times"), report[0].runs
    boxes = [path.vertices[:, 1] for path in axes.collections[0].get_paths()]
    groups = runs.assign(tol=-runs["tol"], taken=runs["iterations"].clip(lower=1)).groupby(
        ["tol", "variant"], observed=True
    )
    for box, face, (_, own) in zip(boxes, axes.collections[0].get_facecolors(), groups, strict=True):
        means = own.groupby("problem", observed=True)["taken"].mean()
        assert (box.min(), box.max()) == pytest.approx(tuple(means.quantile([0.25, 0.75])))
        assert (face.tolist() == [1, 1, 1, 1]) == (own["solved"].mean() < 0.5)
    assert [text.get_text() for text in axes.texts][-3:] == ["3"] * 3


def test_the_page_gives_the_setup_first_and_an_interval_on_each_share(report):
    text = Page(report[1]).text
    top = text[: text.index("Summary")]
    assert "Noise scale: 0.01" in top and "1000 samples (fresh)" in top
    assert "censored" not in text
    for row in report[0].summary().itertuples():
        ends = stats.binomtest(round(row.solved * row.runs), row.runs).proportion_ci(method="wilson")
        assert f"{row.solved:.0%} ({100 * ends.low:.0f}\N{EN DASH}{100 * ends.high:.0f})" in text


@pytest.mark.parametrize("name", ["performance-profiles", "data-profiles"])
def test_a_profile_ends_at_the_share_solved(report, name):
    ends = [curve.get_ydata()[-1] for curve in drawn(report[0], name).lines]
    assert ends == pytest.approx(report[0].summary()["solved"][:3].tolist())
    assert min(ends) < 1


def test_many_panels_go_on_several_pages(tmp_path, monkeypatch):
    monkeypatch.setattr(canvas, "_MOST_PANELS", 2)
    plot = canvas.Plot("many", "", "", [canvas.Panel("漢", lambda axes: axes.set_axis_off())] * 3)
    assert len(canvas.render(plot, ["a"], tmp_path)) == 3
    assert sorted(path.name for path in tmp_path.glob("*.pdf")) == ["many-2.pdf", "many.pdf"]


def test_a_study_in_which_every_run_fails_still_reports(tmp_path):
    broken = [sqpkit.Problem(lambda x, n=n: [][n] if n else 1 / 0, [1.0], name=str(n)) for n in range(2)]
    results = Study(variants="tr-ssqp", problems=broken, tolerances=[1, 0.1], seeds=1, reduction=0.1).run(
        workers=0
    )
    assert "ZeroDivisionError" in Page(results.report()).text
    (tmp_path / "file").touch()
    with pytest.raises(sqpkit.ConfigError, match="cannot write the report"):
        results.report("file")


def test_only_all_or_none_shows_as_100_or_0_percent():
    assert [tables.share(x) for x in (0, 0.001, 0.999, 1)] == ["0%", "1%", "99%", "100%"]
    assert [tables.count(x) for x in (12, 2.14e6, 3e12, np.inf)] == ["12", "2.1e6", "3.0e12", "-"]


def test_the_setup_gives_batches_as_shares_of_a_budget():
    variants = {
        "a": {"baseline": "slsqp", "batches": "fixed", "hindsight": {"evaluations": [10, 30]}},
        "b": {"baseline": "sgd", "steps": 50, "hindsight": {"step": [0.1, 1]}},
        "c": "tr-ssqp",
    }
    outline = Study(variants=variants, problems=bowl(), budgets=1000).grid.outline()
    assert list(tables.setup(outline)) == [
        "Batches of a: 1/10 or 1/30 of the budget (fixed).",
        "Batches of b: 1/50 of the budget.",
    ]


@pytest.mark.parametrize("low", [1.9e-5, 0.019, 1.9, 190, 4900, 1.9e5])
def test_tick_labels_are_short_and_say_where_they_are(low):
    axes = Figure().add_subplot()
    canvas.logarithmic(axes.xaxis, low, 99 * low)
    for tick, label in zip(axes.get_xticks(), axes.get_xticklabels(), strict=True):
        text = unicodedata.normalize("NFKC", re.sub("10(?=[⁻⁰¹²³⁴-⁹])", "1e", label.get_text()))
        assert math.prod(map(float, text.replace("\N{MINUS SIGN}", "-").split("·"))) == pytest.approx(tick)
        assert len(label.get_text().replace("·", "").replace("⁻", "")) <= 4
