"""Every layout and format of the same paths gives the same arrays."""

import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import stored_samples
from pyarrow import parquet
from scipy.io import savemat

import jaxos

PATHS = 110
SPOTS = stored_samples.put(0, PATHS, dates=12).states.round(4)
YEARS = np.arange(13) / 12
DISCOUNT = np.exp(-0.06 * YEARS)
DAYS = pd.date_range("2030-01-01", "2031-01-01", periods=13)
WIDE = pd.DataFrame(SPOTS)
LONG = pd.DataFrame(
    {
        "path": np.tile(np.arange(PATHS), 13) + 1,
        "date": YEARS.repeat(PATHS),
        "spot": SPOTS.T.ravel(),
    }
)
MONTHS = LONG.assign(date=np.arange(13).repeat(PATHS)).rename(columns={"date": "month"})
TODAY = LONG.iloc[PATHS - 1 :]


def assert_is_the_put(paths):
    np.testing.assert_array_equal(paths.states, SPOTS)
    np.testing.assert_allclose(paths.rewards, DISCOUNT[None] * np.maximum(40 - SPOTS, 0))


def saved(frame, file="a.csv", **options):
    writers = {"xlsx": frame.to_excel, "parquet": frame.to_parquet}
    writers.get(file.split(".")[-1], frame.to_csv)(file, **options)
    return file


TIMED = {
    "dated columns": WIDE.T.add_prefix("sim_").set_axis(DAYS),
    "columns beside months": WIDE.T.rename_axis("month"),
    "columns beside an index and times": WIDE.T.assign(time=YEARS),
    "windows that are labelled by their start": WIDE.set_axis(YEARS, axis=1).set_axis(
        pd.date_range("2020-01-01", periods=PATHS)
    ),
    "columns with names of any kind": WIDE.T.set_axis(DAYS).rename(columns=lambda i: "x" * (i + 1)),
    "a corner that names the header": WIDE.T.set_axis(YEARS).rename_axis("Scenario"),
    "months": MONTHS,
    "paths in an index with no name": LONG.set_index("path").rename_axis(None),
    "today as path 0": TODAY.assign(path=TODAY.path.where(TODAY.date > 0, 0)),
    "today with no path": TODAY.assign(path=TODAY.path.where(TODAY.date > 0)),
    "today as the first path": TODAY.assign(path=TODAY.path.where(TODAY.date > 0, 1)),
}


@pytest.mark.parametrize("name", TIMED)
def test_a_layout_reads_alike_from_a_frame_and_from_a_file(name):
    frame = TIMED[name]
    for source in (frame, saved(frame), saved(frame.rename(columns=str), "a.parquet", index=True)):
        assert_is_the_put(jaxos.read_paths(source, put=40, rate=0.06))


def matrix_files(values):
    frame = pd.DataFrame(values)
    yield frame
    yield saved(frame)
    yield saved(frame, "a.csv.gz", header=False, index=False)
    yield saved(frame.set_axis(frame.index + 1), header=False)
    yield saved(frame.add_prefix("V"), index=False)
    np.save("a.npy", values)
    yield "a.npy"
    savemat("a.mat", {"S": values, "strike": 40})
    yield "a.mat"


@pytest.mark.parametrize("values", [SPOTS, SPOTS.T], ids=["rows", "columns"])
def test_the_common_first_date_shows_which_way_the_paths_run(values):
    np.savez("a.npz", spot=values)
    for source in [saved(pd.DataFrame(values), "a.xlsx"), "a.npz"]:
        assert_is_the_put(jaxos.read_paths(source, put=40, rate=0.06, maturity=1))
    for source in matrix_files(values):
        assert_is_the_put(jaxos.read_paths(source, put=40, rate=0.06, maturity=1))


def test_with_no_common_date_only_paths_that_wander_need_no_flag():
    later = SPOTS[:, 1:]
    for values in (later, later.T):
        for source in matrix_files(values):
            np.testing.assert_array_equal(jaxos.read_paths(source).states, later)
    draws = np.random.default_rng(0).uniform(size=(PATHS, 5))
    for source in matrix_files(draws):
        with pytest.raises(ValueError, match='Give paths_in="rows" or paths_in="columns"'):
            jaxos.read_paths(source)
        np.testing.assert_array_equal(jaxos.read_paths(source, paths_in="columns").states, draws.T)


def test_a_path_that_never_pays_is_not_taken_for_a_common_first_date():
    rewards = np.maximum(33 - SPOTS, 0)
    rewards[0] = 0
    for values in (rewards, rewards.T):
        np.testing.assert_array_equal(jaxos.read_paths(pd.DataFrame(values)).states, rewards)


def test_labels_with_no_header_are_no_date_and_no_path():
    ids = saved(WIDE.set_axis(WIDE.index + 1001), "ids.csv", header=False)
    times = saved(WIDE.T.set_axis(YEARS), "times.csv", header=False)
    assert_is_the_put(jaxos.read_paths(ids, put=40, rate=0.06, maturity=1))
    assert_is_the_put(jaxos.read_paths(times, put=40, rate=0.06))


def test_polars_frames_categories_periods_and_uuids_are_read():
    named = LONG.assign(path="p" + LONG.path.astype(str))
    for frame in (pl.from_pandas(named), pl.from_pandas(named).cast({"path": pl.Categorical})):
        assert_is_the_put(jaxos.read_paths(frame, put=40, rate=0.06))

    ids = [uuid.UUID(int=path) for path in LONG.path]
    months = pd.period_range("2030-01", periods=13, freq="M").repeat(PATHS)
    table = pa.table(LONG.assign(date=months))
    parquet.write_table(
        table.set_column(0, "path", pa.array([i.bytes for i in ids], pa.uuid())), "a"
    )
    paths = jaxos.read_paths("a")
    np.testing.assert_array_equal(paths.states, SPOTS)
    assert paths.path_labels[0] == str(ids[0])


def test_files_frames_and_sheets_each_hold_a_quantity_and_paths_are_matched_by_label():
    factors = pd.DataFrame(np.random.default_rng(0).uniform(0.5, 1, SPOTS.shape))
    factors[0] = 1.0
    backwards = factors[::-1]
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"note": ["seed", "paths"], "value": [0, PATHS]}).to_excel(
            book, sheet_name="About", index=False
        )
        WIDE.to_excel(book, sheet_name="Index", startrow=2, startcol=1)
        backwards.T.to_excel(book, sheet_name="Deflator")
    files = [saved(WIDE, "index.csv"), saved(backwards, "deflator.csv.gz")]
    for source in (files, {"index": WIDE, "deflator": backwards}, "book.xlsx"):
        paths = jaxos.read_paths(source, put=40, discount="deflator", martingale=True)
        np.testing.assert_allclose(paths.states, np.dstack([SPOTS, factors]))
        np.testing.assert_allclose(paths.rewards, np.maximum(40 - SPOTS, 0) * factors)
        np.testing.assert_allclose(*paths.martingales.values(), SPOTS * factors)
    np.testing.assert_array_equal(jaxos.read_paths("book.xlsx", sheet="index").states, SPOTS)
    with pd.ExcelWriter("book.xlsx", mode="a") as book:
        WIDE.describe().to_excel(book, sheet_name="Summary")
    with pytest.raises(ValueError, match=r"sheet Summary \(choose with sheet=\)"):
        jaxos.read_paths("book.xlsx", reward="index")


MISTAKES = {
    "b: Its dates are not those": ({"a": LONG, "b": LONG.assign(date=2 * LONG.date)}, {}),
    "b: Its paths do not have the labels": ({"a": LONG, "b": LONG.assign(path=-LONG.path)}, {}),
    "'weight' is not named like one": (WIDE.T.add_prefix("sim_").assign(weight=36.0), {}),
    "paths_in=": (pd.DataFrame({"date": DAYS, "spot": SPOTS[0], "vol": SPOTS[1] / 100}), {}),
    "Two files have the same name": (["a/x.csv", "b/x.csv"], {}),
    "Arrays go straight to solve_paths": (SPOTS, {}),
    "no option 'strike'": (LONG, {"strike": 40}),
    "decimal must be one of": (LONG, {"decimal": ","}),
    "discount factor must be positive": (LONG.assign(df=0), {"discount": "df"}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    source, options = MISTAKES[message]
    with pytest.raises((TypeError, ValueError), match=message):
        jaxos.read_paths(source, **options)
