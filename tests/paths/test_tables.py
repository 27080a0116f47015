"""A file gives the same paths however it was saved, or a message that names the cause."""

import datetime
import gzip
import random
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy.io import savemat

from jaxos.paths import from_tables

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
    return from_tables.read({"file": "file"}, PUT | flags)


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
    "UTF-16 with no mark": long().encode("utf-16-be"),
    "UTF-32": long().encode("utf-32"),
    "Shift JIS": long().replace("spot", "株価").encode("cp932"),
    "old and mixed line ends": long().replace("\n1", "\r1").replace("\n2", "\r\n2"),
    "gzip": gzip.compress(german(long()).encode("utf-16")),
    "comments": "# seed 7; 4 paths\n" + long() + "# end\n",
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
    "compact, with the day first": spelled("%d%m%Y"),
    "a weekday": spelled("%a %d/%m/%Y"),
    "years of two digits": spelled("%d-%b-%y"),
    "days, by the column's name": long([0, 73, 146, 365]).replace("date", "Time (days)"),
    "months, by their labels": wide("path,month 0,month 2.4,month 4.8,month 12\n"),
    "serial days": long([45000, 45073, 45146, 45365]).replace("date", "day"),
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
    "trading days": long(range(4)).replace("date", "t (trading days)"),
    "serial dates, which are no years": long([45000.5, 45001.5, 45002.5, 45003.5]),
    "no header, and decimal commas": german(wide("", label="")),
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
    assert paths.description.endswith("sees Pay Off, hedge")
    assert opened(text, **flags, state=["final"]).states.tolist() == [[7, 7]] * 3


DOUBTFUL = {
    "decimal": (german("path,0,1\n") + "a;1,234;2,345\nb;1,234;3,456\n", "comma", {}),
    "date_order": ("path,01/02/2024,01/03/2024\na,1.234,2.345\nb,1.234,3.456\n", "day", {}),
    "header": ("1.234,2.345\n1.1,3.456\n", "no", {"labels": "no", "paths_in": "rows"}),
    "labels": ("t0,t1\n1.234,2.345\n1.5,3.456\n1.9,1.5\n", "no", {}),
    "paths_in": ("1.234,2.345\n3.456,1.1\n1.5,0.5\n", "rows", {"header": "no"}),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_file_with_two_readings_asks_for_the_flag_that_decides(name):
    text, choice, others = DOUBTFUL[name]
    with pytest.raises(ValueError, match="--" + name.replace("_", "-")):
        opened(text, rate=None, **others)
    assert opened(text, rate=None, **others, **{name: choice}).states[0].tolist() == [1.234, 2.345]


@pytest.mark.parametrize("form", ["%a %d/%m/%Y", "%d %m %Y", "%d/%m/%YT00:00", "12:00 %d-%m-%y"])
def test_the_order_of_day_and_month_holds_for_every_spelling(form):
    days = [datetime.date(2024, month, 5 - month) for month in range(1, 5)]
    text = long([day.strftime(form) for day in days])
    years = [(day - days[0]).days / 365 for day in days]
    assert_is_the_put(opened(text, date_order="day"), years)
    with pytest.raises(ValueError, match="--date-order"):
        opened(text)


def test_offsets_from_utc_order_the_night_when_clocks_go_back():
    clocks = ["01:30 UTC+02:00", "02:30 UTC+02:00", "02:00 UTC+01:00", "03:00 UTC+01:00"]
    paths = opened(shuffled(long([f"2024-10-27 {clock}" for clock in clocks])))
    assert_is_the_put(paths, years=np.array([0, 1, 1.5, 2.5]) / 8760)


@pytest.mark.parametrize("years", [(2026, 2046, 2066, 2099), (1998, 1999, 2000, 2001)])
def test_years_of_two_digits_keep_the_order_of_the_file(years):
    days = [datetime.date(year, 12, 31) for year in years]
    paths = opened(long([day.strftime("%d-%b-%y") for day in days]))
    assert_is_the_put(paths, years=[(day - days[0]).days / 365 for day in days])


def test_months_as_six_digits_are_on_the_calendar():
    years = np.array([0, 30, 61, 92]) / 365
    assert_is_the_put(opened(long([202411, 202412, 202501, 202502])), years)


def test_names_in_a_code_page_are_found_with_its_flag():
    content = long().replace("spot", "цена").encode("cp1251")
    assert_is_the_put(opened(content, on="Цена", encoding="cp1251"))
    with pytest.raises(ValueError, match="--encoding"):
        opened(content, on="Цена")


ROW = "2,2024-03-28,1020.75\n"  # Line 11 of the long table.
MISTAKES = {
    "path '2' on line 10 has no row for date 2024-03-28": long().replace(ROW, ""),
    "path '2' has date 2024-03-28 twice, on line 11 and line 18": long() + ROW,
    "path '2' has date 2024-06-09 twice": long().replace(ROW, "2,2024-06-09,1\n"),
    "Only 1 of 4 paths have date '2024-03-29' on line 11": long().replace(ROW, "2,2024-03-29,1\n"),
    "spot on line 11, but found 'NaN'": long().replace("1020.75", "NaN"),
    "on line 15, but found '#N/A'": "Title\n\n" + long().replace(ROW, " \n\n2,2024-03-28,#N/A\n"),
    "spot on line 11, but found ''": long().replace("1020.75", ""),
    "decimal comma .* but found '1020.75'": german(long()).replace("1020,75", "1020.75"),
    "'' on line 11 is no date": long().replace(ROW, "2,,1\n"),
    "'soon' on line 11 is no date": long().replace(ROW, "2,soon,1\n"),
    "'end' on line 5 is no date": long(["t1", "t2", "t3", "end"]),
    "calendar dates with their years": spelled("%b-%d"),
    "either century": long([f"31-Dec-{year}" for year in ("26", "99", "66", "46")]),
    "start alike at 3, but 0 reads as an earlier date": long([3, 2, 1, 0]),
    "Line 4 has 4 cells, where the table has 5": wide().replace(",1111.25", ""),
    "line 4, column 5, but found ''": wide().replace("1111.25", ""),
    "line 1, column 2, but found ''": wide("", label="").replace("1100.25", ""),
    "path needs a label of its own, unlike 'p1' on line 3": wide().replace("p2", "p1"),
    "date needs a label of its own, unlike '0.2' on column 3": wide("path,0,0.2,0.20,1\n"),
    "'Total' on line 6 is a summary": wide() + "Total,1,2,3,4\n",
    "name a long table's --path and --date": long().replace("path,date", "a,b"),
    "a long table's --path and --date": long().replace("date", "as of"),
    "Name the paths' column with --path": long().replace("path,", "deal,"),
    "no rows of data": "path,date,spot\n",
    "only one date": "path,date,spot\n1,0,5\n2,0,6\n",
    "is empty": "",
    "no table": b"\x89PNG\0\0",
    "zip": b"PK\x03\x04cut short",
    "Parquet": b"PAR1cut short",
    "ended before": gzip.compress(long().encode())[:40],
    "no workbook": b"\xd0\xcf\x11\xe0cut short",
    "Save it with -v7": b"MATLAB 7.3 MAT-file",
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_fault_is_named_with_its_place(message):
    with pytest.raises(ValueError, match=f"^file: .*{message}"):
        opened(MISTAKES[message])


def test_a_file_is_refused_by_its_unpacked_size_before_it_is_read():
    zeros = np.zeros((1000, 100))
    np.savez_compressed("a.npz", spot=zeros)
    savemat("a.mat", {"spot": zeros}, do_compression=True)
    parquet.write_table(pa.table({"0": zeros.ravel()}), "a.parquet")
    pd.DataFrame(zeros[:50]).to_excel("a.xlsx")
    pd.DataFrame([1]).to_excel("far.xlsx", startrow=9000, startcol=50)
    Path("a.csv").write_text("?" * 800_000)
    Path("a.gz").write_bytes(gzip.compress(b"?" * 800_000))
    for file in ("a.npz", "a.mat", "a.parquet", "a.xlsx", "far.xlsx", "a.csv", "a.gz"):
        with pytest.raises(ValueError, match=r"limit is 100,000.*--max-bytes"):
            from_tables.read({"file": file}, {"max_bytes": 1e5})


def test_only_tables_need_the_extra_and_only_workbooks_all_of_it(monkeypatch):
    pd.DataFrame(SPOTS).to_excel("book.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    assert_is_the_put(opened(long()))
    with pytest.raises(ImportError, match=r"\[tables\]"):
        opened(Path("book.xlsx").read_bytes())

    monkeypatch.setitem(sys.modules, "pyarrow", None)
    np.savez("arrays.npz", spot=SPOTS, times=YEARS)
    assert_is_the_put(opened(Path("arrays.npz").read_bytes()))
    with pytest.raises(ImportError, match=r"\[tables\]"):
        opened(long())
