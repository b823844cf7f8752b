"""`lvish snesl`."""

import math
import subprocess
import sys

import pytest

from lvish.__main__ import main
from lvish.svcode_bridge import _command, parse_svcode

COMMAND = [sys.executable, "-W", "error", "-m", "lvish", "snesl"]


@pytest.fixture
def snesl(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "f.snesl").write_text("function sq(n:int):int = n * n", encoding="utf-16")
    digits = sys.get_int_max_str_digits()
    yield lambda *arguments: (main(["snesl", *arguments]), *capsys.readouterr())
    sys.set_int_max_str_digits(digits)


def test_it_prints_a_value_as_snesl(snesl):
    assert snesl("-f", "f.snesl", "{(sq(x), x > 1) : x in &3}") == (0, "{(0,F),(1,F),(4,T)}\n", "")
    assert snesl("--each", "{&x : x in &3}") == (0, "{}\n{0}\n{0,1}\n", "")


def test_it_prints_a_vector_in_brackets(snesl):
    assert snesl("{([x], &x, []bool) : x in &2}")[1] == "{([0],{},[]),([1],{0},[])}\n"
    assert snesl("--each", "{[x, 2] : x in &2}")[1] == "[0,2]\n[1,2]\n"
    assert snesl("--each", "[T, F]")[1] == "[T,F]\n"


def test_it_prints_a_very_long_number(snesl):
    assert int(snesl("reduceTimes({x + 1 : x in &3000})")[1]) == math.factorial(3000)


def test_it_shows_the_code_the_graph_and_the_costs(snesl):
    assert parse_svcode(snesl("-f", "f.snesl", "--svcode", "sq(7)")[1]).reference() == {"S1": [49]}
    assert '"S0" -> "S1" [label="0"];' in snesl("-f", "f.snesl", "--dot", "sq(7)")[1]
    assert snesl("--costs", "--chunk", "10", "reducePlus(&100)")[2].endswith("peak 11\n")


NUMBERS = "12 -345\n+6\n\n100000000000000000000\n"


@pytest.mark.parametrize("block", [1, 3, 4096])
@pytest.mark.parametrize(
    "data",
    [
        NUMBERS.encode(),
        NUMBERS.encode("utf-8-sig"),
        NUMBERS.encode("utf-16"),
        NUMBERS.encode("utf-16-be"),
        NUMBERS.replace("\n", "\r\n").replace(" ", "\t").rstrip().encode(),
        NUMBERS.replace("\n", "\u00a0\n\u00a0").replace(" ", "\u3000").encode(),
    ],
    ids=range(6),
)
def test_it_reads_integers_however_they_were_saved(snesl, tmp_path, monkeypatch, data, block):
    monkeypatch.setattr(_command, "_BLOCK", block)
    (tmp_path / "in").write_bytes(data)
    assert snesl("--ints", "in", "input") == (0, "{12,-345,6,100000000000000000000}\n", "")


@pytest.mark.parametrize("block", [2, 4096])
@pytest.mark.parametrize(
    "word",
    [
        "1,234",
        "1.5",
        "1_0",
        "\u0663",
        "9" * 4001,
        *(f"12{c}345" for c in "\u00a0\u2007\u2009\u202f"),
    ],
    ids=range(9),
)
def test_a_word_that_is_no_integer_is_refused_with_its_line(
    snesl, tmp_path, monkeypatch, word, block
):
    monkeypatch.setattr(_command, "_BLOCK", block)
    (tmp_path / "in").write_bytes(f"1\r\n\r\n2 {word}\r\n3".encode())
    status, out, error = snesl("--ints", "in", "--each", "input")
    assert (status, out) == (1, "1\n2\n")
    assert error.startswith(f"lvish: in:3: {word[:40]!r} is not a whole number")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["1 +"], "<expression>:1:4: expected an expression"),
        (["1 / 0"], "division by zero"),
        (["-f", "missing", "1"], "missing: No such file"),
        (["--bytes", ".", "input"], ".: Is a directory"),
        (["--limit", "result=5", "&6"], "more than 5 elements"),
        (["--limit", "result=5", "&6"], "raise the limit with --limit result=N\n"),
        (["--limit", "buffer=5", "--each", "tab(&6)"], "--limit buffer=N\n"),
    ],
)
def test_an_error_is_one_message_and_status_1(snesl, arguments, words):
    status, out, error = snesl(*arguments)
    assert (status, out) == (1, "")
    assert error.startswith("lvish: ")
    assert words in error


def test_it_answers_a_pipe_line_by_line_and_exits_on_a_failure_while_that_is_open():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [*COMMAND, "--ints", "-", "--each", "{60 / x : x in input}"]
    with subprocess.Popen(command, text=True, **pipes) as process:
        for number, answer in (("2", "30\n"), ("3", "20\n"), ("0", "")):
            print(number, file=process.stdin, flush=True)
            assert process.stdout.readline() == answer
        assert process.wait() == 1
        assert process.stderr.read().count("\n") == 1


def test_it_stops_quietly_when_its_reader_leaves():
    command = [*COMMAND, "--each", "&1000000000000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"0\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)
