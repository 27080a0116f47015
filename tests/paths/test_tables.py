"""A file gives the same paths however it was saved, or a message that names the cause."""

import datetime
import random
import re
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from jaxos.paths.tables.reading import read
from jaxos.paths.tables.recipe import Recipe, Spelling

SPOTS = np.array(
    [
        [1200.5, 1100.25, 1300.75, 990.5],
        [1200.5, 1250.5, 1180.25, 1310.0],
        [1200.5, 1020.75, 1040.5, 1111.25],
        [1200.5, 1333.5, 1290.25, 1402.5],
    ]
)
DAYS = [datetime.date(2024, 1, 15) + datetime.timedelta(days) for days in (0, 73, 146, 365)]
YEARS = [0, 0.2, 0.4, 1]
PUT = {"put": 1250, "rate": 0.05}


def long(dates=DAYS):
    rows = [f"{p},{dates[t]},{SPOTS[p, t]}" for p, t in np.ndindex(SPOTS.shape)]
    return "\n".join(["path,date,spot", *rows]) + "\n"


def wide(header="path,0,0.2,0.4,1\n", label="p{},"):
    rows = [label.format(p) + ",".join(map(str, spots)) for p, spots in enumerate(SPOTS)]
    return header + "\n".join(rows) + "\n"


def spelled(form):
    return long([day.strftime(form) for day in DAYS])


def german(text):
    return text.replace(",", ";").replace(".", ",")


def shuffled(text):
    header, *rows = text.splitlines()
    random.Random(0).shuffle(rows)
    return "\n".join([header, *rows])


def opened(content, **flags):
    Path("file").write_bytes(content.encode() if isinstance(content, str) else content)
    spelling = {name: flags.pop(name) for name in vars(Spelling()) if name in flags}
    return read("file", Recipe(**PUT | flags), Spelling(**spelling))


def assert_is_the_put(paths, years=YEARS):
    order = np.argsort(paths.states[:, 1])
    spots = SPOTS[np.argsort(SPOTS[:, 1])]
    np.testing.assert_array_equal(paths.states[order], spots)
    expected = np.exp(-0.05 * np.array(years)) * np.maximum(1250 - spots, 0)
    np.testing.assert_allclose(paths.rewards[order], expected, rtol=1e-12)


SAME = {
    "long": long(),
    "wide": wide(),
    "semicolons and decimal commas": german(long(YEARS)),
    "a wide table likewise": german(wide()),
    "thousands": re.sub(r";1(\d\d\d),", r";1.\1,", german(long())),
    "quoted thousands": re.sub(r",1(\d\d\d\.\d+)", r',"1,\1"', long()),
    "tabs and Windows": ("\ufeff" + long().replace(",", "\t").replace("\n", "\r\n")),
    "UTF-16": long().encode("utf-16"),
    "a code page": ("Szenarien für März\n" + long()).encode("cp1252"),
    "a title": "Scenarios, run 7\n\nExported,2024-01-15\n" + long(),
    "a padded title": "Scenarios;;\nSeed;7;\n;;\n" + german(long()),
    "a title above a wide table": "Scenarios\n\n" + wide(),
    "a row of units": long().replace("spot\n", "spot\n,,USD\n"),
    "other case": long().replace("path,date,spot", "Path ID, DATE ,Spot"),
    "shuffled": shuffled(long()),
    "empty rows": long().replace("\n2,", "\n\n,,\n  \n2,") + ",,\n",
    "trailing separators": wide().replace("\n", ",\n"),
    "day first": spelled("%d/%m/%Y"),
    "month first": spelled("%m/%d/%Y"),
    "dots": spelled("%d.%m.%Y"),
    "month names": spelled("%d-%b-%Y"),
    "compact": spelled("%Y%m%d"),
    "with a time": spelled("%Y-%m-%dT09:30:00Z"),
    "two spellings of a date": long().replace("0,2024-03-28", "0,28 March 2024"),
    "tenors": wide("path,0,73D,146D,1Y\n"),
    "calendar columns": wide(f"Scenario,{','.join(map(str, DAYS))}\n"),
    "dotted dates under any name": german(wide("Fall,DAYS\n")).replace(
        "DAYS", ";".join(day.strftime("%d.%m.%Y") for day in DAYS)
    ),
    "from pandas": wide(",0,0.2,0.4,1\n", label="{},"),
    "labels of any name": wide("Fall,0,0.2,0.4,1\n"),
    "no labels": wide("0,0.2,0.4,1\n", label=""),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_gives_the_same_paths(name):
    assert_is_the_put(opened(SAME[name]))


EVENLY_SPACED = {
    "steps": long(range(4)),
    "named steps, which do not sort as text": long(["t8", "t9", "t10", "t11"]),
    "no header": wide("", label=""),
    "no header, and spaces": wide("", label="").replace(",", " "),
    "no header, and counted rows": wide("", label="{},"),
    "no header, and labels": wide(""),
}


@pytest.mark.parametrize("name", EVENLY_SPACED)
def test_dates_that_only_count_need_a_maturity_for_a_rate(name):
    assert_is_the_put(opened(EVENLY_SPACED[name], maturity=3), years=range(4))
    with pytest.raises(ValueError, match="--maturity"):
        opened(EVENLY_SPACED[name])


def test_parquet_and_npz_give_the_same_paths():
    columns = {"Scenario": np.arange(4).repeat(4), "date": DAYS * 4, "spot": SPOTS.ravel()}
    parquet.write_table(pa.table(columns), "long.parquet")
    parquet.write_table(pa.table(dict(zip(map(str, YEARS), SPOTS.T, strict=True))), "wide.parquet")
    np.savez("years.npz", spot=SPOTS, times=YEARS)
    np.savez("days.npz", spot=SPOTS, dates=np.array(DAYS, "datetime64[D]"))
    for file in ("long.parquet", "wide.parquet", "years.npz", "days.npz"):
        assert_is_the_put(opened(Path(file).read_bytes()))


def test_flags_choose_the_columns_and_no_other_reaches_the_rule():
    rows = [f"{p},{t},{10 * p + t},{0.5**t},{p - t},7" for p, t in np.ndindex(3, 2)]
    text = "\n".join(["deal,when,Pay Off,df,hedge,final", *rows])
    flags = {"path": "deal", "date": "when", "reward": "pay_off", "put": None, "rate": None}
    paths = opened(text, **flags, discount="DF", martingale=["hedge"])
    assert paths.rewards.tolist() == [[0, 0.5], [10, 5.5], [20, 10.5]]
    assert paths.martingales["hedge"].tolist() == [[0, -0.5], [1, 0], [2, 0.5]]
    assert paths.description.endswith("sees Pay Off, hedge, df")
    assert opened(text, **flags, state=["final"]).states.tolist() == [[7, 7]] * 3


DOUBTFUL = {
    "--decimal": (german(wide("path,0,1\n")[:9] + "a,1.234,2.345\nb,1.234,3.456\n"), "comma"),
    "--date-order": ("path,01/02/2024,01/03/2024\na,1.234,2.345\nb,1.234,3.456\n", "day"),
    "--header": ("1.234,2.345\n1.1,3.456\n", "no"),
}


@pytest.mark.parametrize("flag", DOUBTFUL)
def test_a_file_with_two_readings_asks_for_the_flag_that_decides(flag):
    text, choice = DOUBTFUL[flag]
    with pytest.raises(ValueError, match=flag):
        opened(text, rate=None)
    paths = opened(text, rate=None, **{flag[2:].replace("-", "_"): choice})
    assert paths.states[0].tolist() == [1.234, 2.345]


ROW = "2,2024-03-28,1020.75\n"  # Line 11 of the long table.
MISTAKES = {
    "Path 2, first seen on line 10, has no row for date 2024-03-28": long().replace(ROW, ""),
    "Path 2 has date 2024-03-28 twice, on line 11 and line 18": long() + ROW,
    "Path 2 has date 2024-06-09 twice": long().replace(ROW, "2,2024-06-09,1\n"),
    "date 2024-03-29 on line 11, which only 1 of": long().replace(ROW, "2,2024-03-29,1\n"),
    r"spot on line 11 \(path 2, date 2024-03-28\), but found 'NaN'": long().replace(
        "1020.75", "NaN"
    ),
    "on line 15 .* but found '#N/A'": "Title\n\n" + long().replace(ROW, " \n\n2,2024-03-28,#N/A\n"),
    "missing in spot on line 11": long().replace("1020.75", ""),
    "decimal comma .* but found '1020.75'": german(long()).replace("1020,75", "1020.75"),
    "The date is missing on line 11": long().replace(ROW, "2,,1\n"),
    "a date on line 11, but found 'soon'": long().replace(ROW, "2,soon,1\n"),
    "calendar dates with their years": spelled("%b-%d"),
    "Line 4 has 4 cells, where the table has 5": wide().replace(",1111.25", ""),
    r"missing on line 4 \(path p2, date 1\)": wide().replace("1111.25", ""),
    "missing on line 1 ": wide("", label="").replace("1100.25", ""),
    "Path p1 is there twice, on line 3 and line 4": wide().replace("p2", "p1"),
    "The date 0.2 has two columns": wide("path,0,0.2,0.20,1\n"),
    "'Total' on line 6 is a summary": wide() + "Total,1,2,3,4\n",
    "name that with --path or --date": long().replace("path,date", "a,b"),
    "Name the paths' column with --path": long().replace("path,", "deal,"),
    "no rows of data": "path,date,spot\n",
    "is empty": "",
    "not CSV, Parquet or .npz": b"\x89PNG\0\0",
    "zip": b"PK\x03\x04cut short",
    "Parquet": b"PAR1cut short",
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_fault_is_named_with_its_place(message):
    with pytest.raises(ValueError, match=f"^file: .*{message}"):
        opened(MISTAKES[message])


def test_a_named_column_beside_undetected_dates_asks_for_the_dates():
    with pytest.raises(ValueError, match="Name the dates' column with --date"):
        opened(long().replace("date", "as of"), on="spot")


def test_a_file_is_refused_by_its_unpacked_size_before_it_is_read():
    zeros = np.zeros((1000, 100))
    np.savez_compressed("packed.npz", spot=zeros)
    parquet.write_table(pa.table({"0": zeros.ravel()}), "packed.parquet")
    Path("plain.csv").write_text("?" * 800_000)
    for file in ("packed.npz", "packed.parquet", "plain.csv"):
        with pytest.raises(ValueError, match=r"800,\d+ bytes.*limit is 100,000.*--max-bytes"):
            read(file, Recipe(), Spelling(), max_bytes=1e5)


def test_only_tables_need_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    np.savez("arrays.npz", spot=SPOTS, times=YEARS)
    assert_is_the_put(opened(Path("arrays.npz").read_bytes()))
    with pytest.raises(ImportError, match=r"\[tables\]"):
        opened(long())
