"""The benchmarks' bookkeeping: what is recorded, and that the manual says what was recorded."""

import dataclasses
import json
import time
from functools import partial

import pytest

from bench import chart, publish, record, results
from bench.harness import Workers, Workload
from bench.registry import TABLES, Table
from bench.report import BLOCKS
from bench.report.ratios import Ratio, span
from bench.results import PartialRunError, Result
from bench.run import Run

ROWS = [
    {
        "work": "Small",
        "fits": 2,
        "libraries": {
            "emjax": {"seconds": [9, 0.2, 0.4, 0.9], "objective": 99},
            "slow": {"over": 30},
            "quick": {"seconds": [3], "objective": 100},
        },
    },
    {
        "work": "Large",
        "libraries": {"emjax": {"seconds": [3, 0.7], "objective": 1}, "slow": {"over": 30}},
    },
]
RESULT = Result(
    command="python -m bench.record minibatch",
    commit="0123456789",
    modified=False,
    date="2026-01-01",
    minutes=1,
    processor="Chip (family 1, model 2)",
    cores=2,
    device="cpu",
    kernels="native (avx2)",
    versions={"python": "3.11", "jax": "0.10.2"},
    rows=ROWS,
)
PAGE = "Before.\n\n<!-- bench: minibatch -->\nOld rows.\n<!-- /bench -->\n\nAfter.\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty folder of results, and a table that needs nothing."""
    monkeypatch.setattr(results, "FOLDER", tmp_path / "results")
    monkeypatch.setitem(TABLES, "minibatch", Table("", 1))
    return results.FOLDER


@pytest.mark.parametrize("page", publish.pages(), ids=lambda page: page.name)
def test_the_manual_has_what_was_recorded(page):
    text = page.read_text(encoding="utf-8")
    assert text.count("<!-- bench") == text.count("<!-- /bench") == len(publish.BLOCK.findall(text))
    assert text == publish.rewritten(text), "run `python -m bench.publish`"


def test_every_table_is_published_and_every_result_has_a_table():
    texts = (page.read_text(encoding="utf-8") for page in publish.pages())
    assert {found[1] for text in texts for found in publish.BLOCK.findall(text)} == set(BLOCKS)
    assert {name.split()[0] for name in BLOCKS} == set(TABLES) <= set(BLOCKS)
    assert {path.stem for path in results.FOLDER.glob("*.json")} <= set(TABLES)


def test_a_block_is_kept_until_its_table_is_recorded(folder):
    assert publish.rewritten(PAGE) == PAGE
    results.save("minibatch", Run(), RESULT)
    assert results.load("minibatch") == RESULT
    lines = publish.rewritten(PAGE).splitlines()
    assert (lines[0], lines[-1]) == ("Before.", "After.")
    assert lines[6:10] == [
        "| Small | 0.200 | quick | 1.50 | 7.5 | 0.990 |",
        "| Large | 0.700 | slow | over 30 | over 42 | |",
        "",
        "*Chip (family 1, model 2), 2 cores, native (avx2) kernels; JAX 0.10.2; commit 0123456; "
        "`python -m bench.record minibatch`.*",
    ]


def test_a_caption_tells_of_uncommitted_changes():
    assert "uncommitted" in publish.caption(dataclasses.replace(RESULT, modified=True))


def test_a_range_of_ratios_claims_no_more_than_was_measured():
    assert span([Ratio(9), Ratio(2.5)]) == "2.5 to 9.0"
    assert span([Ratio(2), Ratio(8.77, True), Ratio(30)]) == "2.0 to over 30"
    assert span([Ratio(8.77, True), Ratio(30)]) == "over 8.7"


def test_the_chart_is_drawn_only_from_results(folder, tmp_path):
    assert not chart.draw(tmp_path / "speed.png")
    results.save("minibatch", Run(), RESULT)
    assert chart.draw(tmp_path / "speed.png")
    assert (tmp_path / "speed.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("run", "needs", "rows", "reason"),
    [
        (Run(only="Small"), {}, ROWS[:1], "were chosen"),
        (Run(libraries="emjax"), {}, ROWS[:1], "were chosen"),
        (Run(limit=1), {}, ROWS[:1], "were chosen"),
        (Run(seed=0), {}, ROWS[:1], "were chosen"),
        (Run(), {"packages": ("an-absent-peer",)}, ROWS[:1], "lacks an-absent-peer"),
        (Run(), {"files": ("set.gz",)}, ROWS[:1], "lacks --data"),
        (Run(results.FOLDER), {"files": ("set.gz",)}, ROWS[:1], "lacks set.gz"),
        (Run(), {}, [ROWS[0] | {"failures": ["it crashed"]}], "it crashed"),
        (Run(), {}, [], "no rows"),
    ],
)
def test_a_partial_run_leaves_the_recorded_table_alone(run, needs, rows, reason, folder):
    results.save("minibatch", Run(), RESULT)
    TABLES["minibatch"] = Table("", 1, **needs)
    with pytest.raises(PartialRunError, match=reason):
        results.save("minibatch", run, dataclasses.replace(RESULT, rows=rows))
    assert results.load("minibatch") == RESULT


def test_a_whole_run_replaces_the_table_and_a_lacking_one_is_not_started(folder, monkeypatch):
    results.save("minibatch", Run(), RESULT)
    monkeypatch.setattr(record, "measure", lambda *_: dataclasses.replace(RESULT, rows=ROWS[1:]))
    assert record.record("minibatch", Run())
    assert json.loads((folder / "minibatch.json").read_text())["rows"] == ROWS[1:]
    TABLES["minibatch"] = Table("", 1, ("an-absent-peer",))
    monkeypatch.setattr(record, "measure", lambda *_: pytest.fail("it was measured"))
    assert not record.record("minibatch", Run())


def test_a_slow_peer_is_stopped_and_a_broken_one_is_a_failure():
    # A library's process must unpickle its runner, so these are made of built-in functions.
    runners = {
        "emjax": partial(partial, abs),
        "slow": partial(partial, time.sleep),
        "broken": partial(partial, len),
    }
    work = Workload("Work", partial(int, 60), runners, max, repeats=1)
    with Workers(Run(limit=2)) as workers:
        row = workers.measure(work)
    assert len(row["libraries"]["emjax"]["seconds"]) == 2
    assert row["libraries"]["slow"] == {"over": 2}
    assert [failure.split(":")[:2] for failure in row["failures"]] == [
        ["Work, broken", " TypeError"]
    ]
