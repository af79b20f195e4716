"""Link tables, matrices and workbooks, as people have them."""

import gzip
import zipfile

import pytest

from cmdp_lp import limits
from cmdp_lp.errors import InputError, InputWarning
from cmdp_lp.formats.networks.network import read_network
from cmdp_lp.formats.tables import delimited

CLEAN = "src,dst,pdr\na,b,0.85\nb,c,0.5\n"
LINKS = {("a", "b", 0.85, 1.0), ("b", "c", 0.5, 1.0)}
ACCENTED = "src,dst,pdr\nKüche,Salle à manger,0.5\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.strip(),
        CLEAN + "\x1a",
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "\t\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        ("# Réseau\n" + CLEAN).encode("cp1252"),
        "Links from A to B\n\n" + CLEAN,
        "Links from source to target\n" + CLEAN.replace(",", " "),
        "[draft] Survey, hall 2,\n,,\n" + CLEAN + ",,\n\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        '# a 5" mast\nsrc,dst,pdr\na,b,0.85 # fine, mostly\n# the rest\nb,c,0.5\n',
        "# src dst pdr\na b 0.85\nb c 0.5 # poor\n",
        "src,dst,pdr\na,b,0.85\nsrc,dst,pdr\nb,c,0.5\n",
        ',note,PRR,To,From\n0,"two\nlines",.85,b,a\n1,,5e-1,"c" ,b\n',
        "Sender,Receiver,Packet loss\na,b,15%\nb,c,50 %\n",
        "TX,RX,PER\na,b,0.15\nb,c,0.5\n",
        "source,target,Delivery (%)\na,b,85\nb,c,50\n",
        "src,dst,pdr,loss\na,b,0.85,0.15\nb,c,0.5,0.5\n",
        "src,dst,sent,received\na,b,200,170\nb,c,4,2\n",
        "src,dst,tx,rx\na,b,200,170\nb,c,4,2\n",
        "src;dst;sent;received;rssi\na;b;2.000;1.700;-70,5\nb;c;4;2;-80\n",
        "src,dst,pdr,energy\na,b,0.85,\nb,c,0.5,1\n",
    ],
    ids=lambda content: repr(content)[:50],
)
def test_each_spelling_gives_the_clean_result(write, content):
    network = read_network(write(content))
    assert set(network.links) == LINKS
    assert network.loss.tolist() == [0.15, 0.5]


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (
            "src,dst,weight\na,b,0.85\nb,c,0.5\n",
            "'weight' could be delivery or loss.*--values",
            {"values": "pdr"},
        ),
        ("src,dst,p,rssi\na,b,0.15,-70\nb,c,0.5,-80\n", "--values", {"values": "loss"}),
        ("a,b,0.85\nb,c,0.5\n", "--values", {"values": "pdr"}),
        ("Site survey\na b 0,85\nb c 0,5\n", "--values", {"values": "pdr"}),
        ("a,b,-70,0.85\nb,c,-80,0.5\n", "--column", {"values": "pdr", "column": "4"}),
        ("src,dst,pdr\na,b,85\nb,c,50\n", "line 2.*85%.*--percent", {"percent": True}),
        ("src,dst,day,night\na,b,0.85,1\nb,c,0.5,1\n", "--column", {"values": "pdr", "column": "Day"}),
        ("src,dst,pdr,etx\na,b,0.85,1.3\nb,c,0.5,2\n", "line 2.*--column", {"column": "pdr"}),
        ("src,dst,pdr,sent,received\na,b,0.7,20,17\nb,c,0.5,2,1\n", "--column", {"column": "received"}),
        (",a,b,c\na,,0.85,0\nb,0,,0.5\nc,,,\n", "--values", {"values": "pdr"}),
        ("from\\to;c;b;a\na;1;0,15;0\nb;0,5;0;1\nc;0;1;1\n", "--values", {"values": "loss"}),
        ("  a b c\na 0 85 0\nb 0 0 50\nc 0 0 0\n", "--values", {"values": "pdr", "percent": True}),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(write, content, message, options):
    with pytest.raises(InputError, match=message):
        read_network(write(content))
    assert set(read_network(write(content), **options).links) == LINKS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("# nothing\n", "no rows"),
        ("src,dst,pdr\n", "no links"),
        ("src,dst\na,b\n", "no values"),
        (b"\x89PNG\0\0\0\x01" + bytes(range(256)), "not a text file"),
        (CLEAN + "c,d,NaN\n", "line 4: 'pdr' is 'NaN'"),
        (CLEAN + "c,d,-0.1\n", "line 4.*between 0 and 1"),
        (CLEAN + "c,d,120%\n", "line 4.*100%"),
        (CLEAN + "c,d,0_1\n", "line 4.*not a finite number"),
        (CLEAN + "c,d\n", "line 4: 'pdr' is empty"),
        (CLEAN + ",d,0.5\n", "line 4: 'src' is empty"),
        (CLEAN + "c,d,0,5\n", "line 4: 4 cells.*comma"),
        (CLEAN + "a,b,0.7\n", "line 4.*repeats .*line 2"),
        ("x,y,0.5\n" + CLEAN, "line 1.*looks like data"),
        ('src,dst,pdr,note\na,b,0.5,"open\nb,c,0.5,\n', "line 2.*not closed"),
        ("src dst pdr\nbig room b 0.5\n", "line 2.*quotes"),
        ("src,from,dst,pdr\na,a,b,1\n", "'src', 'from'"),
        ("one,other,pdr\na,b,1\n", "line 1.*header"),
        ("src,dst,etx\na,b,0.5\n", "line 2.*at least 1"),
        ("src,dst,sent,received\na,b,5,6\n", "line 2.*only 5 sent"),
        ("src,dst,pdr,energy\na,b,1,-1\n", "line 2.*energy"),
        ("src;dst;pdr;energy\na;b;1;1,234\n", "line 2.*1234 or 1.2340"),
        ("src;dst;sent;received\na;b;20.000;12\n", "line 2.*20000 or 20.0000"),
        (CLEAN + "c,#REF!,0.5\n", "line 4.*spreadsheet"),
        (CLEAN + "#N/A,c,0.5\n", "line 4.*spreadsheet"),
        (CLEAN + "End of data\n", "line 4.*ends before the column 'dst'"),
        (",a,B\na,0,1\nb,1,0\n", r"top: \['B'\].*side: \['b'\]"),
        ("src,dst,pdr\na,b,0\n", "no link that delivers"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
        (b"\xd0\xcf\x11\xe0" + bytes(20), "save it as .xlsx"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_a_fault_is_named_with_its_place(write, content, message):
    with pytest.raises(InputError, match=f"links.csv.*{message}"):
        read_network(write(content))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sheet": "a"}, "--sheet"),
        ({"channels": [11]}, "--channels"),
        ({"since": "2018-01-01"}, "--since"),
        ({"values": "loss"}, "says loss, but the table has 'pdr'"),
        ({"values": "delivery"}, "must be pdr, loss or etx"),
        ({"column": "pdq"}, "did you mean 'pdr'"),
        ({"twoway": True}, "did you mean 'two_way'"),
        ({"two_way": "no"}, "true or false"),
        ({"encoding": "martian"}, "unknown encoding"),
    ],
)
def test_an_option_that_cannot_apply_is_an_error(write, options, message):
    with pytest.raises(InputError, match=message):
        read_network(write(CLEAN), **options)


def test_unset_options_pass_through(write):
    assert set(read_network(write(CLEAN), sheet=None, channels=None, percent=False).links) == LINKS


def test_a_missing_file_or_a_folder(tmp_path):
    for path in (tmp_path / "none.csv", tmp_path):
        with pytest.raises(InputError, match="cannot read"):
            read_network(path)


def test_a_code_page_is_asked_for_where_it_matters(write):
    data = ACCENTED.encode("cp1252")
    with pytest.warns(InputWarning, match=r"Windows-1252 is assumed.*'Küche'.*--encoding"):
        assert read_network(write(data)).nodes == ("Küche", "Salle à manger")
    for node, page in (("、", "cp932"), ("Узел", "cp1251")):
        with pytest.raises(InputError, match=r"line 2: .* is not UTF-8.*--encoding"):
            read_network(write(f"src,dst,pdr\n{node},b,1\n".encode(page)))
    assert read_network(write(data), encoding="cp1252").nodes == ("Küche", "Salle à manger")
    assert read_network(write(b"# encoding: cp1252\n" + data)).nodes == ("Küche", "Salle à manger")
    with pytest.raises(InputError, match="marked as utf-8"):
        read_network(write(ACCENTED.encode("utf-8-sig")), encoding="cp1252")


def test_names_survive_and_equal_ones_merge(write):
    rows = '7,00:12:4B:00,1\n7.0,"a, b",1\n1.10,NA,1\nKu\u0308che,1e5,1\nKüche\xa0,#1,1\n#1,tx,1\n'
    network = read_network(write("src,dst,pdr\n" + rows))
    assert network.nodes == ("7", "00:12:4B:00", "a, b", "1.10", "NA", "Küche", "1e5", "#1", "tx")
    assert len(network.links) == 6


def test_no_break_spaces_and_full_width_digits_name_the_same_nodes(write):
    assert read_network(write("src,dst,pdr\na b,7,1\n７,a\xa0b,1\n")).nodes == ("a b", "7")


def test_nodes_named_like_headings_are_not_a_header(write):
    assert read_network(write("tx,rx,1\nrx,c,0.5\n"), values="pdr").nodes == ("tx", "rx", "c")
    matrix = ",source,target\nsource,,0.5\ntarget,,\n"
    assert read_network(write(matrix), values="pdr").links == (("source", "target", 0.5, 1.0),)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("src,dst,pdr\na,Gate,1\ngate,b,1\n", "'Gate' and 'gate'"),
        ("src,dst,pdr\na,07,1\n7,b,1\n", "'07' and '7'"),
        ("src,dst,pdr,enrgy\na,b,1,2\n", "did you mean 'energy'"),
        ("src,dst,pdr %\na,b,0.9\n", "no link is usable.*divided by 100"),
        (CLEAN + "NaN,a,0.5\n", "marks a missing one"),
        (CLEAN + "#9,a,0.5\n", "line 4.*comment"),
    ],
)
def test_doubtful_input_warns(write, content, message):
    with pytest.warns(InputWarning, match=message):
        read_network(write(content))


def test_what_is_skipped_is_counted(write):
    network = read_network(write(CLEAN + "a,a,1\nc,d,0\nd,e,0%\n# e,f,0.5\n"))
    assert set(network.links) == LINKS
    assert network.skipped == {"self links": 1, "links that never deliver": 2, "rows commented out": 1}


@pytest.mark.parametrize(
    "table",
    [
        "pdr\na,b,0.9999999999999",
        "loss\na,b,1e-13",
        "pdr\na,b,99.99999999999%",
        "sent,received\na,b,1e13,9999999999999",
    ],
)
def test_a_small_loss_keeps_every_digit(write, table):
    assert read_network(write("src,dst," + table)).loss[0] == 1e-13


def test_etx_and_power_levels(write):
    network = read_network(write("src;dst;ETX;energy\na;b;1,25;1,500\na;b;4;0,5\nb;c;inf;1\n"))
    assert network.links == (("a", "b", 0.25, 0.5), ("a", "b", 0.8, 1.5))


def test_two_way_and_round_trip(write):
    path = write("src,dst,pdr\na,b,0.5\nb,a,0.25\nb,c,0.75\n")

    def deliveries(**options):
        return {src + dst: pdr for src, dst, pdr, _ in read_network(path, **options).links}

    assert deliveries(two_way=True) == {"ab": 0.5, "ba": 0.25, "bc": 0.75, "cb": 0.75}
    assert deliveries(round_trip=True) == {"ab": 0.125, "ba": 0.125}
    assert deliveries(round_trip=True, two_way=True)["cb"] == 0.75**2
    assert read_network(path, round_trip=True).skipped == {"links with no link back": 1}
    with pytest.raises(InputError, match="no link has a link back"):
        read_network(write(CLEAN), round_trip=True)


def test_round_trip_matches_power_levels_and_keeps_small_losses(write):
    rows = "src,dst,loss,energy\na,b,1e-13,2\na,b,0.5,1\nb,a,2e-13,2\nb,a,0.5,1\n"
    losses = read_network(write(rows), round_trip=True).loss
    assert losses == pytest.approx([0.75, 3e-13] * 2, rel=1e-12, abs=0)
    with pytest.raises(InputError, match="none with the energy 3"):
        read_network(write(rows + "a,b,0,3\n"), round_trip=True)


def test_a_bare_matrix_numbers_its_nodes(write):
    network = read_network(write("0 0.85 0\n0.85 0 0.5\n0 0.5 0\n"), values="pdr")
    assert [link[:3] for link in network.links] == [
        ("0", "1", 0.85),
        ("1", "0", 0.85),
        ("1", "2", 0.5),
        ("2", "1", 0.5),
    ]
    triangle = read_network(write(",2,4,0\n,,2,\n,,,inf\n-,,,\n"), values="etx", two_way=True)
    assert {link[:3] for link in triangle.links} >= {("0", "2", 0.25), ("2", "0", 0.25), ("2", "1", 0.5)}


@pytest.mark.parametrize(
    ("content", "options", "nodes"),
    [
        (",0.9,0.8\n0.9,,0.7\n0.8,0.7,\n", {}, "012"),
        (",0.9,\n0.9,,0.7\n,0.7,\n", {}, "012"),
        (",4,7\n4,,0.7\n7,0.7,\n", {}, "47"),
        ("0,4,7\n4,0,70\n7,70,0\n", {"values": "etx"}, None),
        (",4,7\n4,,70\n7,70,\n", {"percent": True}, None),
        ("from/to,4,7\n4,,70\n7,70,\n", {"percent": True}, "47"),
        (",1,2,3\n1,,70,0\n2,70,,0\n3,0,0,\n", {"percent": True}, "123"),
    ],
)
def test_numbered_nodes_are_told_from_a_symmetric_matrix_or_refused(write, content, options, nodes):
    options = {"values": "pdr"} | options
    if nodes is None:
        with pytest.raises(InputError, match="could be"):
            read_network(write(content), **options)
    else:
        assert read_network(write(content), **options).nodes == tuple(nodes)


def test_three_links_are_told_from_a_matrix_or_refused(write):
    assert read_network(write("1,2,0.5\n2,3,0.5\n3,4,0.5\n"), values="pdr").nodes == ("1", "2", "3", "4")
    with pytest.raises(InputError, match="three links or a matrix"):
        read_network(write("0,1,0.5\n1,0,0.5\n0,0,0\n"), values="pdr")


def test_zero_in_a_loss_matrix_is_doubtful(write):
    with pytest.warns(InputWarning, match="perfect links"):
        read_network(write("0 0.1\n0 0\n"), values="loss")


ROWS = [["Survey"], [], ["From", "To", "PDR (%)"], ["a", "b", 85], ["b", "c", 0.5]]


def as_percentage(book):
    book["links"]["C5"].number_format = "0%"


def test_a_workbook_with_a_title_notes_and_formatted_cells(workbook):
    path = workbook(as_percentage, notes=[["Measured in May"]], links=ROWS)
    assert set(read_network(path).links) == LINKS
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert set(read_network(path).links) == LINKS


def test_thousands_typed_as_text_in_a_workbook(workbook):
    header = ["src", "dst", "pdr", "energy"]
    assert read_network(workbook(links=[header, ["a", "b", "0,5", "1.200"]])).energy[0] == 1200
    assert read_network(workbook(links=[header, ["a", "b", "0,5", 1.234]])).energy[0] == 1.234


def test_a_choice_of_sheets(workbook):
    path = workbook(as_percentage, other=ROWS[:4], links=ROWS)
    with pytest.raises(InputError, match="--sheet"):
        read_network(path)
    with pytest.raises(InputError, match="did you mean 'links'"):
        read_network(path, sheet="link")
    assert set(read_network(path, sheet="Links").links) == LINKS


def test_faults_in_a_workbook(workbook, write):
    with pytest.raises(InputError, match="sheet 'links', row 6"):
        read_network(workbook(links=[*ROWS, ["c", "d", "n/a"]]))
    with pytest.raises(InputError, match=r"cell D2.*no stored result"):
        read_network(workbook(links=[["src", "dst", "pdr", "energy"], ["a", "b", 1, "=1+1"]]))
    with pytest.raises(InputError, match=r"cannot be read as an \.xlsx"):
        read_network(write(workbook(links=ROWS).read_bytes()[:-40]))


def test_the_size_limit_holds_after_unpacking(write, tmp_path, monkeypatch):
    pytest.importorskip("openpyxl")
    monkeypatch.setattr(limits, "FILE_BYTES", limits.FILE_BYTES._replace(most=1000))
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet", bytes(5000))
    for path in (write(bytes(5000)), write(gzip.compress(bytes(5000)), "big.gz"), tmp_path / "big.xlsx"):
        with pytest.raises(InputError, match="the limit is 1,000"):
            read_network(path)


def test_too_many_rows_are_refused(write, monkeypatch):
    monkeypatch.setattr(delimited, "ROWS", delimited.ROWS._replace(most=2))
    assert set(read_network(write(CLEAN)).links) == LINKS
    with pytest.raises(InputError, match="3 rows, but the limit is 2"):
        read_network(write(CLEAN + "c,d,1\n"))
