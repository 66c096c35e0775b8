"""Labels, which may change while a result stays."""

import json
import tomllib
from zipfile import ZipFile

import sweeps
from sweeps.grid import catalog, read_grid
from sweeps.store.descriptions import stored_labels
from tests.engine.support import DATA
from tests.sweep.painting import grid

# Servers, and results without a trace_hash, know the built-in models only by these.
SOURCE_HASHES = {
    "delayed_predator": "327039500698",
    "fear": "db0a8e6b761b",
    "food_chain": "49d5086f748a",
    "refuge": "28213c440581",
    "two_predators": "6e9f9e616a26",
    "two_prey": "0352d5b9d5fc",
}


def test_the_built_in_models_keep_their_hashes_and_have_labels_for_their_names():
    labels = tomllib.loads((catalog.BUNDLED_ROOT / "models/labels.toml").read_text("utf-8"))
    for name, model in catalog.builtin_models().items():
        assert read_grid({"model": name}).source_hash[:12] == SOURCE_HASHES[name]
        assert labels[name].keys() == {*model.states, *model.params}


def test_a_result_of_the_release_gets_its_models_labels(tmp_path):
    with ZipFile(DATA / "format_1.zip") as archive:
        archive.extractall(tmp_path)
    attributes = sweeps.load(tmp_path / "dense").attrs
    assert stored_labels(attributes)["k"] == "fear of predator y"
    assert stored_labels(attributes | {"source_hash": "a namesake's"}) == {}


def test_a_rerun_takes_on_new_labels_and_computes_nothing(painter, tmp_path):
    sweeps.run(grid(3, 2, labels={"a": "old", "b": "gone"}), tmp_path)
    chunks = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/regime/c*")}
    result = sweeps.run(grid(3, 2, labels={"a": "new"}), tmp_path)
    assert stored_labels(result.attrs) == json.loads(result.attrs["grid"])["labels"] == {"a": "new"}
    assert sweeps.plot(tmp_path).axes[0].get_xlabel() == "$a$ (new)"
    assert chunks and chunks == {path: path.stat().st_mtime_ns for path in chunks}
