import csv
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchcs
from torchcs.core.methods import registry
from torchcs.core.methods.recipe import Recipe
from torchcs.experiments import Comparison, compare, runner

SAMPLES = Path(__file__).parents[1] / "samples"
SETTINGS = {"problem": {"m": 8, "n": 12, "sparsity": 2, "snr_db": 30}, "trials": 3, "measures": [], "progress": False}
METHOD = "def solve(A, y):\n    return {} * A[0]\n"


@pytest.fixture
def evaluated(monkeypatch):
    """The labels of the methods that really run."""
    labels, evaluate = [], runner.evaluate
    monkeypatch.setattr(runner, "evaluate", lambda job: labels.append(job.loaded.method.label) or evaluate(job))
    return labels


def test_the_files_hold_the_results_and_a_config_that_repeats_them(tmp_path):
    methods = [{"method": "lasso", "label": "=$a_b^$", "options": {"lam": 0.01}}, "oracle"]
    first = compare(**SETTINGS | {"measures": ["nmse_db"]}, methods=methods, sweep={"m": [6, 8]}, seed=5, out=tmp_path)
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text(encoding="utf-8").splitlines()))
    assert (rows[0]["method"], rows[0]["m"], rows[0]["measure"]) == ("'=$a_b^$", "6", "nmse_db")
    assert float(rows[0]["value"]) == pytest.approx(np.mean(first.records[0].values["nmse_db"]))
    assert f"{float(rows[0]['value']):.1f} [" in (tmp_path / "table.md").read_text(encoding="utf-8")
    assert r"=\$a\_b\^{}\$" in (tmp_path / "table.tex").read_text()
    assert (tmp_path / "nmse_db.pdf").read_bytes().startswith(b"%PDF")
    assert Image.open(tmp_path / "nmse_db.png").format == "PNG"
    loaded = Comparison.load(tmp_path)
    assert loaded.records == first.records and loaded.versions["torch"] == torch.__version__
    again = compare(tmp_path / "resolved.yaml", progress=False)
    assert [r.values["nmse_db"] for r in again.records] == [r.values["nmse_db"] for r in first.records]


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_the_latex_file_compiles_and_fits_the_page_whatever_the_labels(tmp_path):
    labels = ["[1] 50% & $x_1^2$ #3", r"\input{absent} ~ é λ 中", "*"]
    methods = [{"method": "oracle", "label": label} for label in labels]
    cases = [{"name": "σ = 0.1, {0, ±1}", "sweep": {"m": list(range(4, 12))}}]
    comparison = compare(**SETTINGS | {"measures": ["relative_error"]}, title="a_b", methods=methods, cases=cases)
    (tmp_path / "table.tex").write_text(comparison.table("latex"), encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0 and "Overfull" not in run.stdout, run.stdout


def test_figures_show_the_records_and_tell_methods_apart_without_colour():
    methods = [{"method": "lasso", "label": str(lam), "options": {"lam": lam}} for lam in (0.01, 0.1)]
    cases = [
        {"name": "line", "sweep": {"m": [8, 5]}},
        {"name": "map", "sweep": {"m": [4, 8, 12], "sparsity": [1, 3]}, "methods": ["oracle"]},
        {"name": "point", "curves": ["step"], "example": True},
    ]
    comparison = compare(**SETTINGS | {"measures": ["nmse_db"]}, methods=methods, cases=cases)
    figures = comparison.figures()
    assert list(figures) == ["nmse_db", "nmse_db-map", "convergence-step", "example-1"]
    means = [np.mean(record.values["nmse_db"]) for record in comparison.records]
    first, second = figures["nmse_db"].axes[0].lines
    assert first.get_xydata() == pytest.approx(np.array([[5, means[2]], [8, means[0]]]))
    assert first.get_marker() != second.get_marker() and first.get_linestyle() != second.get_linestyle()
    assert figures["nmse_db-map"].axes[0].images[0].get_array().data == pytest.approx(np.reshape(means[4:10], (3, 2)).T)


def test_a_second_run_does_only_what_is_new_or_changed(tmp_path, evaluated):
    def run(**changes):
        evaluated.clear()
        methods = ["oracle", f"{tmp_path / 'mine.py'}:solve"]
        return compare(**SETTINGS | {"methods": methods, "sweep": {"m": [8]}, "out": tmp_path} | changes)

    (tmp_path / "mine.py").write_text(METHOD.format(0))
    first = run()
    assert run().records == first.records and evaluated == []
    assert run(sweep={"m": [8, 9]}).records[:2] == first.records and evaluated == ["oracle", "solve"]
    for change in ({"seed": 1}, {"trials": 2}, {"problem.snr_db": 10}, {"tolerance": 0.5}, {"resume": False}):
        run(**change)
        assert evaluated == ["oracle", "solve"], change
    (tmp_path / "mine.py").write_text(METHOD.format(1))
    assert run().records[1].values["nmse_db"] != first.records[1].values["nmse_db"] and evaluated == ["solve"]


def test_changed_data_damaged_points_failures_and_python_objects_are_run_again(tmp_path, evaluated):
    (tmp_path / "mine.py").write_text(METHOD.format("undefined"))
    methods = ["oracle", f"{tmp_path / 'mine.py'}:solve", lambda A, y: A[0]]

    def run():
        evaluated.clear()
        with pytest.warns(UserWarning, match="NameError"):
            compare(**SETTINGS, files={"A": tmp_path / "A.npy"}, methods=methods, out=tmp_path)
        return list(evaluated)

    np.save(tmp_path / "A.npy", np.eye(8, 12))
    assert run() == ["oracle", "solve", "<lambda>"] and run() == ["solve", "<lambda>"]
    np.save(tmp_path / "A.npy", 2 * np.eye(8, 12))
    assert "oracle" in run()
    for path in (tmp_path / "points").iterdir():
        path.write_text("{")
    assert "oracle" in run()


def test_the_first_version_of_each_format_still_opens():
    stored = Comparison.load(SAMPLES / "compare-results-v1.json")
    fresh = compare(SAMPLES / "compare-config-v1.yaml", progress=False)
    assert [(r.case, r.point, r.method) for r in fresh.records] == [(r.case, r.point, r.method) for r in stored.records]
    assert "genie†" in stored.table("markdown") and stored.rows()[0]["trials"] == 2


def test_a_newer_or_foreign_result_file_is_refused(tmp_path):
    contents = json.loads((SAMPLES / "compare-results-v1.json").read_text())
    for text, message in ((json.dumps(contents | {"version": 2}), "version 2.*Upgrade"), ("[1]", "not a result file")):
        (tmp_path / "results.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            Comparison.load(tmp_path)


def test_every_table_marks_the_methods_that_depart_from_their_papers(monkeypatch):
    class Faithful(Recipe):
        summary = objective = citation = ""
        published: bool = False

        def solver(self, solve):
            return torchcs.make_solver("omp", sparsity=1)

    class Changed(Faithful):
        departures = ("It restarts.",)

    for name, recipe in (("changed", Changed), ("faithful", Faithful)):
        for table in (registry.RECIPES, registry.DESCRIPTIONS):
            monkeypatch.setitem(table, name, None)  # so that the name is forgotten afterwards
        registry.register(name)(recipe)
    methods = ["changed", {"method": "changed", "label": "original", "options": {"published": True}}, "faithful"]
    comparison = compare(**SETTINGS | {"measures": ["success"]}, methods=methods)
    for style, mark in (("text", "‡"), ("markdown", "‡"), ("latex", r"\ddag{}")):
        table = comparison.table(style)
        assert f"changed{mark}" in table and f"{mark} Departs from its paper" in table and table.count(mark) == 2
    rows = csv.DictReader(comparison.table("csv").splitlines())
    assert {row["method"] for row in rows if row["departs_from_paper"] == "True"} == {"changed"}
    swept = compare(**SETTINGS, methods=["changed"], sweep={"options.published": [True, False]})
    assert all(row["departs_from_paper"] != row["options.published"] for row in swept.rows())
    assert "‡" not in str(compare(**SETTINGS, methods=methods[1:]))


def test_genie_is_still_a_name_of_the_oracle():
    old, new = compare(**SETTINGS, methods=["genie", "oracle"]).records
    assert old.method == "genie" and old.values["nmse_db"] == new.values["nmse_db"]
