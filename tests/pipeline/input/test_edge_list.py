import pytest

from wellspec import InputError
from wellspec._input.edge_list import as_edges, read_edge_file


@pytest.fixture
def edges_of(tmp_path):
    def read(text):
        (tmp_path / "edges.csv").write_text(text)
        return as_edges(read_edge_file(tmp_path / "edges.csv", {"A", "B", "C"}, None))

    return read


@pytest.mark.parametrize(
    ("small", "large"), [("987.5", "1,234.5"), ("987,5", "1.234,5"), ("987", "1 234"), ("1.234", "2"), ("1e-05", "0.1")]
)
def test_scores_are_ordered_however_they_are_spelt(small, large, edges_of):
    assert list(edges_of(f"TF;target;score\nA;B;{small}\nB;C;{large}\n")["predictor"]) == ["B", "A"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("TF;target;score\nA;B;987\nB;C;1,234\n", "could be a decimal or have a thousands separator"),
        ("TF,target,score\nA,B,1\nTotal,,1\n", r"Line 3 of edges\.csv has no gene in 'target'"),
        ("A,B,1\nB,C,1\nTotal,,2\n", r"Line 3 of edges\.csv has no gene in 'target'"),
    ],
)
def test_a_list_that_would_be_ranked_wrongly_is_refused(text, message, edges_of):
    with pytest.raises(InputError, match=message):
        edges_of(text)


def test_verdicts_are_read_in_any_case(edges_of):
    assert list(edges_of("Predictor,Target,Verdict\nA,B,Causal\n")["verdict"]) == ["causal"]


def test_comments_above_a_short_list_do_not_set_its_separator(edges_of):
    assert list(edges_of("# made on Monday\n# by a tool\nTF,target\nA,B\n")["target"]) == ["B"]
