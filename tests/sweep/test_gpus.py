import pytest

from sweeps.sweep import cluster


def cards(text, host="one"):
    return [cluster.Gpu(host, "", card) for card in text]


@pytest.mark.parametrize(
    ("visible", "threads", "hands", "shared"),
    [
        (["012", "012", "012"], 2, ["0", "1", "2"], False),
        (["0123"], 3, ["012"], False),
        (["0123", "0123"], 4, ["02", "13"], False),
        (["120", "201", "012"], 1, ["1", "2", "0"], False),
        (["01", "0"], 1, ["1", "0"], False),
        (["01", "01", "01", ""], 1, ["0", "1", "0", ""], True),
    ],
)
def test_gpus_are_shared_only_if_there_are_too_few(visible, threads, hands, shared):
    seen = {f"worker {i}": cards(text) for i, text in enumerate(visible)}
    dealt = cluster.assign_gpus(seen, dict.fromkeys(seen, threads), {})
    assert list(dealt.values()) == [cards(text) for text in hands]
    assert (
        ("2 on GPU 0 of one" in cluster.sharing_warning(dealt))
        == shared
        == bool(cluster.sharing_warning(dealt))
    )


def test_a_new_worker_takes_what_is_free_and_hosts_are_apart():
    seen = {"a": cards("01"), "b": cards("01"), "c": cards("0", "two")}
    dealt = cluster.assign_gpus(
        seen, dict.fromkeys(seen, 2), {"b": cards("01"), "gone": cards("1")}
    )
    assert dealt == {"a": cards("1"), "b": cards("0"), "c": cards("0", "two")}


def test_cards_are_named_as_the_host_numbers_them(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3, 1")
    assert [gpu.card for gpu in cluster.name_gpus(2)] == ["3", "1"]
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    assert [gpu.card for gpu in cluster.name_gpus(1)] == ["0"]
