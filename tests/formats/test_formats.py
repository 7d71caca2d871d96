"""XMLBIF, NET and XDSL, and what holds for every reader of model files."""

import contextlib
import gzip
import itertools
import json
import math
import random
import re
import shutil
import signal
import subprocess
import sys
import warnings

import pytest

import bjt_sql as bjt
from bjt_sql.files import text_files
from bjt_sql.formats import xml_models
from bjt_sql.formats.manifest import read_manifest
from bjt_sql.formats.sources import MODEL_READERS
from bjt_sql.tables.table_scans import TextOptions
from tests import networks
from tests.formats.test_model_files import N_UAI
from tests.networks import N_BIF, ROOT, as_dict, values

XMLBIF = """<?xml version="1.0"?>
<!DOCTYPE BIF [ <!ELEMENT BIF (NETWORK)*> ]>
<BIF VERSION="0.3"><NETWORK>
<VARIABLE TYPE="nature"><NAME>A</NAME><OUTCOME>a0</OUTCOME><OUTCOME>a1</OUTCOME></VARIABLE>
<VARIABLE><NAME>B</NAME><OUTCOME>b0</OUTCOME><OUTCOME>b1</OUTCOME></VARIABLE>
<DEFINITION><FOR>A</FOR><TABLE>0.3 0.7</TABLE></DEFINITION>
<DEFINITION><FOR>B</FOR><GIVEN>A</GIVEN><TABLE>0.1 0.9 <!-- a1 --> 0.8 0.2</TABLE></DEFINITION>
</NETWORK></BIF>"""
OLD_XMLBIF = (
    XMLBIF.replace("<?xml version", "<?XML VERSION")
    .replace("DEFINITION", "PROBABILITY")
    .replace("OUTCOME", "VALUE")
).replace("0.9 <!-- a1 --> 0.8", "0.8 0.9")
NET = """net { label = "100 % \\"x\\""; }
node A { states = ("a0" "a1"); position = (1 (2 3)); }
discrete node B { states = ("b0" "b1"); }
potential (A |) { data = (0.3 0.7); experience = 10; }
potential (B | A) { data = ((0.1 0.9) % a0
  (0.8 0.2)); }
"""
XDSL = """<smile version="1.0"><nodes>
<cpt id="A"><state id="a0"/><state id="a1"/><probabilities>0.3 0.7</probabilities></cpt>
<deterministic id="C"><state id="c0"/><state id="c1"/><parents>A</parents>
<resultingstates>c1 c0</resultingstates></deterministic>
<cpt id="B"><state id="b0"/><state id="b1"/><parents>C</parents>
<probabilities>0.8 0.2 0.1 0.9</probabilities></cpt>
</nodes></smile>"""
DNET = """// ~->[DNET-1]->~
bnet n {
visual V1 { nodefont = font {shape= "Arial"; size= 9;}; link 1 { path = ((1, 2), (3, 4)); }; };
node A { kind = NATURE; discrete = TRUE; states = (a0, a1); parents = (); probs = (0.3, 0.7); };
node B { states = (b0, b1); parents = (A); title = "a \\"; // \\
    b";
    probs = // b0 b1
    ((0.1, 0.9), /* a1 */ (0.8, 0.2)); // a1 ;
    };
};"""
FILES = {
    "n.dne": DNET,
    "n.xml": XMLBIF,
    "old.bifxml": OLD_XMLBIF,
    "n.net": NET,
    "n.xdsl": XDSL,
    "n.bif": N_BIF,
    "n.uai": N_UAI,
}


@pytest.mark.parametrize("name", ["n.xml", "old.bifxml", "n.net", "n.xdsl", "n.dne"])
def test_the_same_network_in_each_format(write, name):
    with bjt.open(write(name, FILES[name])) as net:
        assert values(net.marginals(["A"], {"B": "b1"}), "A")[0] == pytest.approx(27 / 41)


TETRAD = """<bayesNet><bnVariables>
<discreteVariable name="A"><category name="a0"/><category name="a1"/></discreteVariable>
<discreteVariable name="B"><category name="b0"/><category name="b1"/></discreteVariable>
</bnVariables><parents><parentsFor name="A"/><parentsFor name="B"><parent name="A"/></parentsFor>
</parents><cpts><cpt variable="A"><row>0.3 0.7</row></cpt>
<cpt variable="B"><row>0.1 0.9</row><row>0.8 0.2</row></cpt></cpts></bayesNet>"""


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("n.xml", XMLBIF.replace("<BIF ", '<BIF xmlns="urn:example:bif" ')),
        (
            "n.xml",
            re.sub(r"<(/?)(?=[A-Z])", r"<\1b:", XMLBIF).replace(":BIF ", ':BIF xmlns:b="b" '),
        ),
        ("n.xml", re.sub(r"</?[A-Z]+( [A-Z]+)?", lambda tag: tag[0].lower(), XMLBIF)),
        ("n.xml", "\n\n" + re.sub(r">(\w+)<", r">\n \1\t<", XMLBIF).replace("nature", " Nature")),
        ("n.xml", re.sub(r"(0\.\d) ", r"\1,", XMLBIF)),
        ("n.xml", re.sub(r"0\.(\d[ <])", r"0,\1", XMLBIF)),
        ("n.xml", XMLBIF.replace("0.1 0.9", "(0.1, 0.9);").replace('"nature"', '""')),
        ("n.xml", XMLBIF.replace("<!-- a1 -->", "</TABLE><TABLE>")),
        ("n.xml", XMLBIF.replace("0.3 0.7", "<![CDATA[0.3 0.7]]>")),
        ("n.xml", XMLBIF.replace("[ <!ELEMENT BIF (NETWORK)*> ]", 'SYSTEM "bif.dtd"')),
        ("n.xml", re.sub("</?BIF[^>]*>", "", XMLBIF)),
        ("n.bif", XMLBIF),
        ("n.xml", TETRAD),
        ("n.xdsl", XDSL.replace("<smile ", '<smile xmlns="urn:example:smile" ')),
    ],
    ids=itertools.count(),
)
def test_xml_as_editors_save_it(write, name, text):
    with bjt.open(write(name, text)) as net:
        assert values(net.marginals(["A"], {"B": "b1"}), "A")[0] == pytest.approx(27 / 41)


@pytest.mark.parametrize(
    ("attributes", "states"),
    [
        ("subtype = number; state_values = (1 2.5);", ("1", "2.5")),
        ("subtype = interval; state_values = (0 1 inf);", ("0 - 1", "1 - inf")),
    ],
)
def test_hugin_states_without_labels(write, attributes, states):
    model = (
        "class C { inputs = ();"
        + NET.partition("\n")[2].replace('("b0" "b1");', f'("" ""); {attributes}')
        + "}"
    )
    with bjt.open(write("n.net", model)) as net:
        assert net.variables["B"] == states


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("n.xml", '"nature"', '"decision"', "'A' is a decision node"),
        ("n.xml", "0.3 0.7", "0.3", "'A' has 1 numbers; give 2"),
        ("n.xml", "<GIVEN>A", "<GIVEN>Z", "'Z' is not declared"),
        ("n.xml", "0.3 0.7", "<ROW>0.3 0.7</ROW>", "'A' is split into elements"),
        ("n.xml", "</NETWORK>", "", r"line 8, column \d"),
        ("n.xml", "<!ELEMENT BIF (NETWORK)*>", '<!ENTITY a "aa"><!ENTITY b "&a;&a;">', "entities"),
        ("n.net", "discrete node", "continuous node", "'B' is a continuous node"),
        ("n.net", "discrete node", "utility", "'B' is a utility node"),
        ("n.net", "data = (0.3 0.7);", "model_data = (Normal (0, 1));", "'A' has no `data`"),
        ("n.net", "0.7);", "0.7)", "line 4, column 47"),
        ("n.net", "(A |) { data = (0.3 0.7)", "(A | B) { data = (1 0 0 1)", "cycle"),
        ("n.xdsl", "deterministic", "noisyadder", "'C' is a noisyadder node"),
        ("n.xdsl", "c1 c0", "c1 c2", "no state 'c2'"),
        ("n.bif", "discrete [ 2 ] { b0, b1 }", "continuous", "'B'"),
    ],
)
def test_what_cannot_be_read_is_named(write, name, old, new, message):
    with pytest.raises(bjt.InputError, match=message):
        bjt.open(write(name, FILES[name].replace(old, new)))


def noisy_or(count):
    roots = "".join(
        f'<cpt id="P{n}"><state id="off"/><state id="on"/><probabilities>.9 '
        ".1</probabilities></cpt>"
        for n in range(count)
    )
    return f"""<smile><nodes>{roots}<noisymax id="Y"><state id="yes"/><state id="no"/>
    <parents>{" ".join(f"P{n}" for n in range(count))}</parents>
    <strengths>{"1 0 " * count}</strengths>
    <parameters>{".5 .5 0 1 " * count} .01 .99</parameters></noisymax></nodes></smile>"""


@pytest.mark.sweep(1)
@pytest.mark.parametrize("count", [0, 3, 30])
def test_a_noisy_max_of_any_size(write, tmp_path, count):
    no = 0.99 * 0.95**count
    with bjt.open(write("m.xdsl", noisy_or(count))) as net:
        for name in "s.duckdb", "folder":
            net.save(tmp_path / name)
            with bjt.open(tmp_path / name) as saved:
                result = saved.marginals()
            assert len(result) == count + 1
            assert values(result, "Y")[1] == pytest.approx(no)
        assert net.best("Y").log_value == pytest.approx(math.log(max(no, 1 - no)))


def test_a_chain_of_causes_equals_the_whole_table(corpus, monkeypatch):
    def joint():
        with bjt.open(corpus / "formats/xdsl/genie_CancerMAX.xdsl") as net:
            return as_dict(net.marginals([everything := tuple(net.variables)])[everything])

    whole = joint()
    monkeypatch.setattr(xml_models, "MOST_EXPANDED_CELLS", 0)
    assert joint() == pytest.approx(whole)


@pytest.mark.filterwarnings("ignore::bjt_sql.errors.InputWarning")
def test_files_as_other_programs_write_them(corpus):
    for name, expected in json.loads((corpus / "formats/expected.json").read_text()).items():
        if "refuse" in expected:
            with pytest.raises(bjt.InputError, match=f"' is a .*{expected['refuse']}"):
                bjt.open(corpus / "formats" / name)
            continue
        with bjt.open(corpus / "formats" / name) as net:
            result = net.marginals()
        for variable, marginal in expected["marginals"].items():
            found = {state: value for (state,), value in as_dict(result[variable]).items()}
            assert found == pytest.approx(marginal, abs=expected["tolerance"]), name


@pytest.mark.sweep(1)
@pytest.mark.parametrize("name", FILES)
def test_a_mutated_file_gives_a_network_or_an_input_error(write, name):
    rng, original, read = random.Random(name), FILES[name].encode(), 0
    reader = MODEL_READERS[name[name.index(".") :]]
    for _ in range(600):
        data = bytearray(original)
        for _ in range(rng.randint(1, 3)):
            at, other = rng.randrange(len(original)), rng.randrange(len(original))
            noise = rng.choice(
                [b"", original[other : other + 9], b'"', b"9" * 30, b"-", b"nan", b"\xff", b"\0"]
            )
            data[at : at + rng.choice([0, 1, 5, 999])] = noise
        with (
            contextlib.suppress(bjt.InputError),
            warnings.catch_warnings(action="ignore", category=bjt.InputWarning),
        ):
            read += bool(reader(write(name, bytes(data))).variables)
    assert 0 < read < 600


@pytest.mark.parametrize("name", FILES)
def test_a_truncated_file_is_never_read_in_part(write, name):
    whole = FILES[name].rstrip()
    for length in range(len(whole) - 3):
        with pytest.raises(bjt.InputError):
            MODEL_READERS[name[name.index(".") :]](write(name, whole[:length]))


@pytest.mark.parametrize("junk", ["probability ( ", "variable x ", "\n", "(", '"\\', "/*", "<a>"])
@pytest.mark.parametrize("name", ["n.bif", "n.net", "n.xml", "n.uai", "n.dne"])
def test_a_long_run_of_junk_is_refused(write, name, junk):
    with pytest.raises(bjt.InputError):
        bjt.open(write(name, junk * 100_000))


def test_limits(write, monkeypatch):
    with pytest.raises(bjt.InputError, match="ends before"):
        bjt.open(write("m.uai", "MARKOV 2 1000000 1000000 1 2 0 1 1000000000000 1"))
    parents = [f"P{n}" for n in range(40)]
    declared = "".join(f"variable {p} {{ type discrete [2] {{a, b}}; }}\n" for p in [*parents, "Y"])
    with pytest.raises(bjt.InputError, match="cells"):
        bjt.open(
            write("m.bif", f"{declared} probability (Y | {', '.join(parents)}) {{ default 1 0; }}")
        )
    monkeypatch.setattr(text_files, "MAX_TEXT_BYTES", 1 << 20)
    with pytest.raises(bjt.InputError, match="over 1 MiB"):
        bjt.open(write("m.bif.gz", gzip.compress(b" " * (1 << 24))))


@pytest.mark.sweep(2)
@pytest.mark.filterwarnings("ignore:UAI has no names")
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("name", ["m.bif", "m.uai"])
def test_write_then_read(tmp_path, name, seed):
    rng, sizes = random.Random(seed), {f"V{n}": 2 + n % 2 for n in range(5)}
    tables = {
        v: networks.random_table(
            rng,
            sizes,
            [*rng.sample(list(sizes)[:n], min(n, 2)), v],
            conditional=name == "m.bif" or seed % 2,
        )
        for n, v in enumerate(sizes)
    }
    with networks.network_of(tables) as net:
        net.save(tmp_path / name)
        with bjt.open(tmp_path / name) as saved:
            joints = [
                one.marginals([key := tuple(one.variables)])[key]["value"].tolist()
                for one in (net, saved)
            ]
    assert joints[0] == pytest.approx(joints[1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["s.duckdb", "folder", "m.bif"])
def test_a_save_that_is_killed_leaves_the_earlier_one(n, tmp_path, name):
    n.save(tmp_path / name)
    code = f"""
import itertools, os, signal, bjt_sql
from bjt_sql.catalog import export
columns, tables = export.code_columns, itertools.count()
die = lambda: os.kill(os.getpid(), signal.SIGKILL)
export.code_columns = lambda *a: die() if next(tables) == 5 else columns(*a)
bjt_sql.open({str(networks.DATASETS / "chest_clinic")!r}).save({str(tmp_path / name)!r})"""
    environment = {"TMPDIR": str(tmp_path)}
    assert (
        subprocess.run([sys.executable, "-c", code], env=environment).returncode == -signal.SIGKILL
    )
    with bjt.open(tmp_path / name) as saved:
        assert values(saved.marginals(), "B")[1] == pytest.approx(0.41)


def test_a_manifest_names_a_files_sheet(write):
    path = write("m.toml", "[valuations.t]\nfile = 't.xlsx'\nsheet = 'June'")
    (valuation,) = read_manifest(path, None, TextOptions(sheet="May")).valuations
    assert valuation.relation.options.sheet == "June"


def test_a_version_1_store_always_opens(write):
    path = write(
        "v1.duckdb", gzip.decompress((ROOT / "tests/fixtures/store_v1.duckdb.gz").read_bytes())
    )
    with bjt.open(path) as net:
        assert net.variables == {
            "A": ("a0", "a1"),
            "B": ("b0", "b1"),
            "a": ("1", "2"),
            "value": ("é",),
        }
        result = net.marginals(evidence={"B": "b1"})
    assert values(result, "A")[0] == pytest.approx(27 / 41)
    assert as_dict(result["a"]) == {(1,): 0.25, (2,): 0.75}


@pytest.mark.slow
def test_a_locked_or_damaged_store_is_left_as_it_was(n, cli, tmp_path):
    n.save(store := tmp_path / "s.duckdb")
    damaged = shutil.copy(store, tmp_path / "damaged.duckdb")
    damaged.write_bytes(data := store.read_bytes()[:20_000])
    assert "damaged" in cli("total", damaged).err
    assert damaged.read_bytes() == data
    code = f"import duckdb; c = duckdb.connect({str(store)!r}); print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        outcomes = cli("total", store), cli("save", tmp_path / "n.bif", store)
        holder.communicate(b"\n")
    assert all("locked by another program" in outcome.err for outcome in outcomes)
