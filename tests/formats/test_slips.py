"""A column under another name, a number with no unit, the wrong file, and arguments in the wrong order."""

import pytest

import cmdp_lp
from cmdp_lp import InputError, InputWarning, examples, read_network, read_policy, read_study

STUDY = """
[network]
links = [{{src = "a", dst = "b", pdr = 0.7}}, {{src = "b", dst = "c", pdr = 0.9}}]
source = "a"
sink = "c"
slot = {slot}

[plant]
A = 1
B = 1
C = 1
process_noise = 1
measurement_noise = 1

[cost]
Q = 1
R = 1

[search]
period = {period}
{more}
"""
DELIVER_BY = '[[constraints]]\nkind = "deliver-by"\nprobability = 0.5\ntime = '
MEAN_LATENCY = '[[constraints]]\nkind = "mean-latency"\ntime = '


@pytest.fixture
def study(write):
    def study(slot='"10 ms"', period='"300 ms"', more=""):
        return write(STUDY.format(slot=slot, period=period, more=more), "study.toml")

    return study


@pytest.mark.parametrize(("heading", "cell"), [("share", "0.5"), ("weight", "50%"), ("share (%)", "50")])
def test_unread_fractions_in_a_policy_warn(write, heading, cell):
    with pytest.warns(InputWarning, match="every rule has the probability 1; did you mean 'probability'"):
        read_policy(write(f"node,slot,next_hop,{heading}\na,0,b,{cell}\n"))


@pytest.mark.parametrize(
    "content", ["node,parent,rank,etx\na,b,256,1.5\n", "src,dst,probability,pdr\na,b,1,0.5\n"]
)
def test_other_columns_in_a_policy_are_passed_over(write, content):
    assert read_policy(write(content)).rules[0].probability == 1


@pytest.mark.parametrize("content", ["src,dst,pdr\na,b,0.5\na,c,1\n", "from,to,sent,received\na,b,9,8\n"])
def test_a_link_table_is_not_a_policy(write, content):
    with pytest.raises(InputError, match="a link table, not a policy"):
        read_policy(write(content))


@pytest.mark.parametrize("slots", ["0-2", "0..2", "0 to 2", '"0,1,2"'])
def test_a_range_of_slots_is_explained(write, slots):
    with pytest.raises(InputError, match=r"line 2.*one row for each slot"):
        read_policy(write(f"node,slot,next_hop\na,{slots},b\n"))


@pytest.mark.parametrize("heading", ["cost", "Tx power (mW)", "mJ"])
def test_a_heading_that_may_mean_energy_warns_only_if_it_matters(write, heading):
    with pytest.warns(InputWarning, match="every link has the energy 1; did you mean 'energy'"):
        read_network(write(f"src,dst,pdr,{heading}\na,b,0.5,2\n"))
    assert read_network(write(f"src,dst,pdr,{heading},energy\na,b,0.5,2,3\n")).energy[0] == 3
    bare = heading.removesuffix(" (mW)")
    assert read_network(write(f"src,dst,{bare}\na,b,2\n"), values="etx").pdr[0] == 0.5


@pytest.mark.parametrize(("heading", "cell"), [("rssi", -80), ("LQI", 100), ("level", -80)])
def test_a_signal_level_is_neither_delivery_nor_loss(write, heading, cell):
    with pytest.raises(InputError, match=r"signal level.*add a column of pdr, loss or etx$"):
        read_network(write(f"src,dst,{heading}\na,b,{cell}\n"))


@pytest.mark.parametrize(
    ("written", "place"),
    [
        ({"more": DELIVER_BY + "30"}, "constraint 1 time"),
        ({"more": MEAN_LATENCY + '"30"'}, "constraint 1 time"),
        ({"period": "30"}, "period"),
        ({"slot": "30", "period": "300"}, "slot"),
    ],
)
def test_a_bare_number_that_looks_like_milliseconds_warns(study, written, place):
    with pytest.warns(InputWarning, match=f'{place} is 30 s, as a bare number is seconds: write "30 ms"'):
        read_study(study(**written))


@pytest.mark.parametrize(
    ("written", "place"),
    [
        ({"period": "{ from = 30, to = 300 }"}, "period"),
        ({"period": '{ from = 30, to = "300 ms" }'}, "period"),
        ({"slot": "30"}, "slot"),
        ({"more": "lag = 30"}, "lag"),
        ({"slot": '"0.1 ms"', "more": DELIVER_BY + "30"}, "time"),
    ],
)
def test_an_error_names_the_bare_number_behind_it(study, written, place):
    with pytest.raises(InputError, match=f'{place} is 30 s, as a bare number is seconds: write "30 ms"'):
        read_study(study(**written))


def test_seconds_that_are_plausible_or_have_a_unit_are_not_doubted(study):
    read_study(study(slot="1", period="30", more=DELIVER_BY + "20"))
    read_study(study(slot="0.01", period="2", more=MEAN_LATENCY + '"30 s"'))
    read_study(study(slot='"10 s"', period="300"))
    with pytest.raises(InputError, match="criterion") as refusal:
        read_study(study(slot="10", more='criterion = "best"'))
    assert "bare" not in str(refusal.value)


@pytest.mark.parametrize(("read", "wanted"), [(read_network, "a network"), (read_policy, "a policy")])
def test_a_study_is_recognised_in_the_wrong_place(study, read, wanted):
    for path in (study(), examples.path("pendulum")):
        with pytest.raises(InputError, match=f"this is a study, not {wanted}"):
            read(path)


@pytest.mark.parametrize(
    ("content", "kind"), [("src,dst,pdr\na,b,0.5\n", "not TOML"), ('{\n "format": "x"\n}', "JSON, not TOML")]
)
def test_another_kind_of_file_is_told_what_is_wanted(write, content, kind):
    with pytest.raises(InputError, match=f"this is {kind}; expected a study"):
        read_study(write(content))
    with pytest.raises(InputError, match=rf"this is {kind}; expected .*\[\[constraints"):
        cmdp_lp.read_constraints(write(content))


@pytest.mark.parametrize("writer", ["write_policy", "write_design", "write_mps", "write_prism"])
def test_a_writer_refuses_swapped_arguments(writer, tmp_path):
    with pytest.raises(InputError, match="expected"):
        getattr(cmdp_lp, writer)(str(tmp_path / "x.csv"), cmdp_lp.Policy([("a", None, "b")]))
