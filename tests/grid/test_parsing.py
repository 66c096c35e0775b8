import codecs

import pytest

from sweeps import InputError
from sweeps.grid import parse_toml, read_grid

TEXT = """# Müller's sweep, 20 °C
model = "fear"
[grid]
k = { start = 0, stop = 3, num = 4 }  # café
[params]
tau = 0.5
"""
EXPECTED = {
    "model": "fear",
    "grid": {"k": {"start": 0, "stop": 3, "num": 4}},
    "params": {"tau": 0.5},
}

SAVED = {
    "utf-8 mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "utf-16 unmarked": TEXT.encode("utf-16-le"),
    "utf-32": TEXT.encode("utf-32"),
    "windows code page": TEXT.encode("cp1252"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "no-break spaces": TEXT.replace(" = ", "\u00a0=\u00a0").encode(),
    "curly quotes": TEXT.replace('"fear"', "“fear”").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(form):
    assert parse_toml(SAVED[form], "f.toml") == EXPECTED


def test_a_code_page_outside_comments_is_not_guessed():
    with pytest.raises(InputError, match="line 2.*UTF-8"):
        parse_toml('model = "fear"\nparams.τ = 1'.encode("cp1253"), "f.toml")


def test_strings_are_left_alone():
    assert parse_toml('model = "a#b/τ = −1.py:f"', "f") == {"model": "a#b/τ = −1.py:f"}


def test_greek_keys_and_a_typeset_minus():
    assert parse_toml("[params]\nτ = 1\nσ₁=−2e−1", "f") == {"params": {"τ": 1, "σ₁": -0.2}}


def test_axes_keep_the_order_of_the_file(tmp_path):
    file = tmp_path / "f.toml"
    file.write_text('model = "fear"\n[grid]\ninitial.x = [1]\nk = [1]\ninitial.y = [1]')
    grid = read_grid(file)
    assert [axis.dim for axis in grid.axes] == ["initial_x", "k", "initial_y"]
    assert [axis.dim for axis in read_grid(grid.spec).axes] == ["initial_x", "k", "initial_y"]


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("r = 0,5", "decimal point"),
        ("r = .5", "digit on each side"),
        ("r = 1/3", "no arithmetic"),
        ("scale = log", "quotes"),
        ("refine = True", "lower case"),
        ("a = 2", "twice"),
        ('model = "C:\\models\\m.py:f"', "path with /"),
        ("k = { start = 0, stop = 1", "Close the {"),
        ("k = [1, 2", "Unclosed array"),
    ],
)
def test_a_toml_error_gives_its_line_and_a_fix(line, hint):
    with pytest.raises(InputError) as raised:
        parse_toml(f"# comment\na = 1\n{line}\n", "f.toml")
    assert "f.toml, line 3" in str(raised.value)
    assert hint in str(raised.value)
