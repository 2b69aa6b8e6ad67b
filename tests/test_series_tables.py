"""Tables as LAMMPS, GROMACS and Stan write them, and as people save them."""

import bz2
import gzip
import tracemalloc

import numpy as np
import pytest

from torchcv import read_table
from torchcv._series.tables import text

ROWS = 300
DATA = np.random.default_rng(0).standard_normal((ROWS, 3)).round(6)
STEPS = 5 * np.arange(ROWS)
NAMES = ["v_pxy", "v_pxz", "v_pyz"]
HEADER = "# Time-averaged data for fix out\n# TimeStep v_pxy v_pxz v_pyz\n"


def rows(steps=STEPS, data=DATA, between=" "):
    lines = ([f"{step:g}", *(f"{x:.6f}" for x in row)] for step, row in zip(steps, data))  # noqa: B905
    return "".join(between.join(line) + "\n" for line in lines)


def untimed(data=DATA):
    return "".join(line.split(" ", 1)[1] for line in rows(data=data).splitlines(True))


def csv(between=","):
    return between.join(["Step", *NAMES]) + "\n" + rows(between=between)


def run(steps, data, names="Step Pxy Pxz Pyz", before=""):
    return (
        f"{before}run 100\nPer MPI rank memory allocation (min/avg/max) = 3 | 3 | 3 Mbytes\n"
        f"   {names}\n{rows(steps, data)}Loop time of 0.2 on 1 procs for 100 steps\n\n"
        "Histogram: 1 0 0\n1 2 3 4\n"
    )


def stan(data, warmup=0, marked=True):
    lines = rows(data[:, 0], data, ",").splitlines(True)
    return (
        f"# method = sample (Default)\n#   num_warmup = {2 * warmup or 1000}\n#   thin = 2\n"
        f"#   save_warmup = {'true' if warmup else 'false (Default)'}\nlp__,a,theta.1,time\n"
        + "".join(lines[:warmup])
        + "# Adaptation terminated\n# Diagonal elements of inverse mass matrix:\n# 1, 2, 3, 4\n"
        * marked
        + "".join(lines[warmup:])
        + "# \n#  Elapsed Time: 0.1 seconds (Warm-up)\n"
    )


XVG = '# gmx energy\n@    title "Energies"\n@    xaxis  label "Time (ps)"\n@TYPE xy\n' + "".join(
    f'@ s{k} legend "{name}"\n' for k, name in enumerate(NAMES)
)
LAMMPS = HEADER + rows()


@pytest.fixture(params=[2**18, 700], ids=["one block", "many"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_BYTES", request.param)

    def read(content, columns=NAMES, **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, columns, **options)

    return read


def assert_is(table, data=DATA, spacing=5):
    np.testing.assert_array_equal(table.values, data[:, None])
    assert table.spacing == spacing


SAME = {
    "fix ave/time": LAMMPS,
    "gzip": gzip.compress(LAMMPS.encode()),
    "bzip2": bz2.compress(LAMMPS.encode()),
    "xvg": XVG + rows() + "&\n",
    "BOM": LAMMPS.encode("utf-8-sig"),
    "UTF-16": csv("\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": csv().encode("utf-16-be"),
    "Windows": ("Viscosité à 20 °C\n" + csv()).encode("cp1252"),
    "carriage returns": csv().replace("\n", "\r"),
    "no last line end": LAMMPS[:-1],
    "bare header": csv("  "),
    "semicolons and decimal commas": "sep=;\n" + csv(";").replace(".", ","),
    "spaces and decimal commas": LAMMPS.replace(".", ","),
    "quoted decimal commas": ('"' + csv('","').replace("\n", '"\n"')[:-1]).replace(".", ","),
    "title and units": "Run 3, 2024,,\n,,,\n" + csv().replace("\n", "\nfs,bar,bar,bar\n", 1),
    "empty rows": csv().replace("\n", "\n,,,\n\n"),
    "closing delimiters": csv().replace("\n", ",\n"),
    "a column of text": csv().replace("\n", ",a b\n"),
    "an index before the steps": "".join(
        f"{k - 1 if k else ''},{x}\n" for k, x in enumerate(csv().split())
    ),
    "Fortran and typeset signs": HEADER + rows().replace("\n", "D+00\n").replace("-", "−"),
    "comments": HEADER + rows().replace("\n100 ", " # note\n#97 1 2 3\n100 "),
    "joined": HEADER + rows(STEPS[:101]) + HEADER + rows(STEPS[100:], DATA[100:]),
    "joined in another order": csv().partition("\n500,")[0]
    + "\nStep,v_pyz,v_pxz,v_pxy\n"
    + rows(STEPS[100:], DATA[100:, ::-1], ","),
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_table(read, form):
    assert_is(read(SAME[form]))


def test_columns_by_name_or_number(read):
    table = read(LAMMPS, ["V_PYZ", 1, -2])
    assert_is(table, DATA[:, [2, 0, 1]])
    assert (table.clock, table.columns) == ("TimeStep", ("v_pyz", "v_pxy", "v_pxz"))
    assert_is(read(LAMMPS, "v_pxz", rows=slice(20, -1)), DATA[20:-1, 1:2])
    assert_is(
        read('#"Step","T (K)","t","T"\n' + rows(between=","), ["T", "t (k)"]), DATA[:, [2, 0]]
    )


def test_only_a_column_that_counts_time_gives_a_spacing(read):
    title = "# Fix print output for fix out\n"
    assert_is(read(title + untimed(), [0, 1, 2]), spacing=None)
    assert_is(read("T a b\n" + untimed(), [0, 1, 2]), spacing=None)
    assert_is(read("0 1 2\n" + untimed(), [0, 1, 2]), spacing=None)
    rounded = read(title + rows(1000 + 0.025 * np.arange(ROWS)), [1, 2, 3])
    assert_is(rounded, spacing=pytest.approx(0.025, abs=0.01 / ROWS))


OFF_GRID = np.r_[-2, STEPS, STEPS[-1] + 1], np.vstack([DATA[:1], DATA, DATA[:1]])
MENDED = {
    "restart": (HEADER + rows(STEPS[:200], -DATA)[:-9] + LAMMPS, "overlap of 199 rows"),
    "partial restart": (HEADER + rows(STEPS[:200]) + rows(STEPS[80:], DATA[80:]), "120 rows"),
    "appended to itself": (LAMMPS * 2, "overlap of 300 rows from line 3"),
    "off the grid": (HEADER + rows(*OFF_GRID), r"off the grid .* \[3, 304\]"),
    "cut row": (LAMMPS + "1500 0.123456 0.1", "line 303, the last"),
    "cut number": (LAMMPS + "1500 0.123456 0.123456 0.1", "line 303, the last"),
    "cut row with an end": (LAMMPS + "1500 0.1\n", "line 303"),
    "footer": (csv() + "Total,1,2,3\n", "line 302"),
    "damaged first row": (HEADER + "-5 0.1\n" + rows(), "skipped 1 lines .* line 3"),
    "cut archive": (gzip.compress(LAMMPS.encode())[:-8], "end early"),
}


@pytest.mark.parametrize("fault", MENDED)
def test_what_is_dropped_comes_with_a_notice(read, fault):
    content, notice = MENDED[fault]
    with pytest.warns(UserWarning, match=notice) as caught:
        assert_is(read(content))
    assert [warning.filename for warning in caught] == [__file__]


def test_times_that_are_no_numbers(read):
    with pytest.warns(UserWarning, match="'Step' holds no plain numbers"):
        assert_is(read(csv().replace("\n", "\nat ")[:-3]), spacing=None)


def test_an_overlap_is_found_without_times(read):
    lines = untimed().splitlines(True)
    for content in (lines * 2, lines[:200] + lines[120:]):
        with pytest.warns(UserWarning, match="overlap"):
            assert_is(read("".join(content), [0, 1, 2]), spacing=None)
    coins = (DATA > 0) * 1.0
    coins[50:200] = 0
    assert_is(read(untimed(coins), [0, 1, 2]), coins, None)


def test_a_log_gives_its_last_runs_that_continue_each_other(read):
    names, banner = ["pxy", "pxz", "pyz"], "LAMMPS (2 Aug 2023)\n"
    first = run(STEPS[:101], DATA).replace("\n50 ", "\nWARNING: Bond too long: 1 2\n50 ")
    production = first + run(STEPS[100:], DATA[100:], before="undump d\n")
    assert_is(read(banner + run([0, 9], DATA, "Step Temp E_pair Press") + production, names))
    for earlier in (run(STEPS - STEPS[-1], -DATA) + "unfix hot\n", run(4 * STEPS, -DATA)):
        with pytest.warns(UserWarning, match="only rows 300 to 600 of 601"):
            assert_is(read(banner + earlier + production, names))
        np.testing.assert_array_equal(
            read(banner + earlier + production, names, rows=slice(300)).values[:, 0], -DATA
        )
    with pytest.warns(UserWarning, match="overlap"):
        assert_is(read(banner + run(STEPS, -DATA) + "reset_timestep 0\n" + production, names))
    with pytest.raises(ValueError, match="'Step', 'Pxy', 'Pxz', 'Pyz'"):
        read(banner + production, "pxx")


@pytest.mark.parametrize("marked", [True, False])
def test_stan_chains(tmp_path, marked):
    (tmp_path / "chain_1.csv").write_text(stan(DATA, marked=marked))
    (tmp_path / "chain_2.csv").write_text(stan(-DATA, 40, marked))
    with pytest.warns(UserWarning, match="40 draws of saved warm-up|cut to the 260") as caught:
        table = read_table(tmp_path / "chain_*.csv", ["a", "theta.1", "time"])
    np.testing.assert_array_equal(table.values, np.stack([DATA[:260], -DATA[40:]], 1))
    assert len(caught) == 2 and table.spacing is None


def changed(factor):
    return HEADER + rows(np.r_[STEPS[:100], 495 + factor * STEPS[1:201]])


REFUSED = {
    "wider spacing": (changed(10), r"from 5 to 50 at row 100 \(line 103"),
    "narrower spacing": (changed(0.8), "from 5 to 4 at row 100"),
    "missing row": (HEADER + rows(np.delete(STEPS, 150)), "from 5 to 10 at row 150"),
    "falling time": (HEADER + rows(STEPS[::-1]), "must rise"),
    "coarse time": (HEADER + rows(STEPS // 20), "too few digits"),
    "short row": (LAMMPS.replace("\n100 ", "\n"), "line 23.* 3 fields"),
    "text for a number": (csv().replace(f"{DATA[9, 1]:.6f}", "n/a"), "line 11 has 'n/a'.*v_pxz"),
    "thousands": (csv(";").replace(".", ",").replace("\n1000;", "\n1.000;"), "'1.000'"),
    "two sets": (XVG + rows() + "&\n" + rows(), "one set of data"),
    "other columns": (LAMMPS + HEADER.replace("v_pyz", "v_T") + rows(), "columns change"),
    "blocks": ("# TimeStep Number-of-rows\n# Row a b c\n0 300\n" + rows(), "mode vector"),
    "wrong name": (
        LAMMPS.replace("v_pxy", "v_T"),
        "'TimeStep', 'v_T', 'v_pxz', 'v_pyz', found 'v_pxy'",
    ),
    "no names": (rows(), "must be numbers from 0 to 3"),
    "one name twice": (LAMMPS.replace("v_pxz", "v_pxy"), r"columns \[1, 2\]"),
    "comma of two meanings": ("1,5\n2,25\n7,125\n", "decimal comma, or two"),
    "no rows": (HEADER, "no rows"),
    "empty": ("", "no rows"),
    "binary": (np.arange(99).tobytes(), "not text"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_the_error_names_the_cause(read, fault):
    content, message = REFUSED[fault]
    with pytest.raises(ValueError, match=f"cannot read .*table: .*{message}"):
        read(content)


def test_bad_arguments(tmp_path):
    paths = [tmp_path / name for name in "ab"]
    paths[0].write_text(LAMMPS)
    paths[1].write_text(HEADER + rows(2 * STEPS))
    for arguments, error, message in [
        ((paths, 1), ValueError, "one spacing, found 5.0 .* and 10.0"),
        ((paths, 4), ValueError, "between 0 and 3, found 4"),
        ((paths, 1.5), TypeError, "columns must"),
        ((3, 1), TypeError, "paths must"),
        (([], 1), ValueError, "at least one file"),
        ((tmp_path / "c", 1), FileNotFoundError, "paths must"),
    ]:
        with pytest.raises(error, match=message):
            read_table(*arguments)


def test_memory_follows_the_chosen_columns(tmp_path):
    path, rest = tmp_path / "wide.txt", " 0.123456789" * 200 + "\n"
    path.write_text("".join(f"{step}{rest}" for step in range(8000)))
    tracemalloc.start()
    table = read_table(path, 7)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert table.values.shape == (8000, 1, 1) and peak < path.stat().st_size / 4
