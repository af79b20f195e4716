"""Any kind of table opens in the same way, from text or from a workbook."""

import pytest

from cmdp_lp.errors import InputError
from cmdp_lp.formats.tables.opening import open_table
from cmdp_lp.formats.tables.table import Vocabulary

MOVES = Vocabulary(
    {"state": ["state"], "count": ["count", "visits"], "reward": ["reward"]}, ("state", "count")
)


def test_columns_come_by_role_and_faults_with_their_place(write, workbook):
    text = write("A title\nVisits;State\n3;idle\nmany;busy\n")
    book = workbook(moves=[["A title"], ["Visits", "State"], [3, "idle"], ["many", "busy"]])
    for path, place in ((text, "line 4"), (book, "row 4")):
        table = open_table(path, MOVES)
        assert table.names(table.column(MOVES, "state")) == ["idle", "busy"]
        with pytest.raises(InputError, match=f"{place}: 'Visits' is 'many'"):
            table.read(table.column(MOVES, "count"), table.whole)
        with pytest.raises(InputError, match="no column 'reward'"):
            table.column(MOVES, "reward")
