"""The readers against public models, in the folder that SWEEPS_CORPUS names or in ../shared."""

import os
from collections import Counter
from pathlib import Path

import pytest

from benchmarks import corpus

FOLDER = Path(os.environ.get("SWEEPS_CORPUS") or Path(__file__).parents[3] / "shared" / "corpus")

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not FOLDER.is_dir(), reason="no corpus")]


@pytest.mark.parametrize(("part", "share"), [("suite", 0.97), ("rates", 0.9)])
def test_each_case_is_right_or_refused(part, share):
    if part == "rates":
        pytest.importorskip("roadrunner")
    verdicts = {name: corpus.verdict(case) for name, case in corpus.cases(FOLDER, part).items()}
    assert not {name: own for name, own in verdicts.items() if own[0] in ("WRONG", "failed")}
    assert Counter(word for word, _ in verdicts.values())["right"] >= share * len(verdicts)
