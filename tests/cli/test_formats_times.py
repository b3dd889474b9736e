"""Times in typed files are stored as times, whatever their unit, depth or year."""

import json
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from cli_support import INDEX, stored
from cli_support import run_fixture as run_fixture

import streamlsf
from streamlsf.cli.bookmark import Bookmark, checkpoint_name, signature
from streamlsf.cli.formats.batch import Source
from streamlsf.cli.formats.reading import read

MOMENT = datetime(2024, 10, 27, 1, 30, 5)
NANOSECONDS = 1_700_000_000_123_456_789
SINCE_2022 = '{"at": {"$gte": {"$datetime": "2022-01-01"}}}'
WRITERS = {"t.parquet": pq.write_table, "t.arrow": pyarrow.feather.write_feather}


def write(name, columns, **settings):
    count = len(next(iter(columns.values())))
    table = pa.table({"id": range(count), "vector": [[1.0, n] for n in range(count)], **columns})
    WRITERS[name](table, name, **settings)


def metadata():
    return {item_id: item.metadata for item_id, item in stored().items()}


def matching(run, where):
    return [json.loads(line)["id"] for line in run("export", INDEX, "--where", where).out.splitlines()]


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_time_comes_back(run, name):
    # In Berlin, half past two came twice that night.
    berlin = MOMENT.replace(hour=2, tzinfo=ZoneInfo("Europe/Berlin"), fold=1)
    india = MOMENT.replace(tzinfo=timezone(timedelta(hours=5, minutes=30)))
    nanos = pa.timestamp("ns")
    cases = {unit: (MOMENT, pa.timestamp(unit), MOMENT) for unit in ("s", "ms", "us", "ns")} | {
        "zone": (berlin.astimezone(UTC), pa.timestamp("ns", "Europe/Berlin"), berlin),
        "offset": (india, pa.timestamp("ms", "+05:30"), india),
        "date32": (date(1969, 7, 20), pa.date32(), date(1969, 7, 20)),
        "date64": (date(1969, 7, 20), pa.date64(), date(1969, 7, 20)),
        "clock": (3_661_000_001_999, pa.time64("ns"), "01:01:01.000001"),
        "span": (1_500_000_001, pa.duration("ns"), 1.500000001),
        "list": ([MOMENT, None], pa.large_list(nanos), [MOMENT, None]),
        "struct": ({"a": [MOMENT], "b": 1}, pa.struct({"a": pa.list_(nanos), "b": pa.int8()}), None),
        "map": ([("k", MOMENT)], pa.map_(pa.string(), nanos), {"k": MOMENT}),
    }
    columns = {key: pa.array([None, value, None, value], kind) for key, (value, kind, _) in cases.items()}
    write(name, columns | {"category": columns["ns"].dictionary_encode()})
    run("ingest", INDEX, name, "--batch", 3)
    expected = {key: result or value for key, (value, _, result) in cases.items()} | {"category": MOMENT}
    assert repr(metadata()) == repr({0: None, 1: expected, 2: None, 3: expected})


@pytest.mark.parametrize("name", WRITERS)
def test_nanoseconds_need_no_pandas(run, name):
    kinds = {"at": pa.timestamp("ns", "UTC"), "span": pa.duration("ns")}
    columns = {key: pa.array([NANOSECONDS], kind) for key, kind in kinds.items()}
    write(name, columns | {"inner": pa.array([[NANOSECONDS]], pa.list_(pa.timestamp("ns")))})
    program = "import sys; sys.modules['pandas'] = None; from streamlsf.cli import main; sys.exit(main())"
    subprocess.run([sys.executable, "-c", program, "ingest", INDEX, name], check=True)
    exact = pd.Timestamp(NANOSECONDS)
    assert metadata() == {0: {"at": exact.tz_localize("UTC"), "span": NANOSECONDS / 10**9, "inner": [exact]}}


def test_int96_times_do_not_wrap(run):
    times = [
        datetime(1, 1, 1),
        datetime(1600, 5, 6),
        datetime(2500, 5, 6, 7, 8, 9, 10),
        datetime(9999, 12, 31),
    ]
    write("t.parquet", {"at": times}, use_deprecated_int96_timestamps=True, store_schema=False)
    run("ingest", INDEX, "t.parquet")
    assert [fields["at"] for fields in metadata().values()] == times


@pytest.mark.parametrize("kind", [pa.timestamp("ms"), pa.timestamp("us", "Asia/Tokyo")])
def test_a_time_beyond_the_calendar_spoils_only_its_row(run, kind):
    write("t.arrow", {"at": pa.array([0, 2**63 - 1, 0], kind)})
    assert "row 1: 'at' holds a time outside the years" in run("ingest", INDEX, "t.arrow", status=1).err
    run("ingest", INDEX, "t.arrow", "--skip-bad")
    assert list(stored()) == [0, 2]


def test_the_last_day_keeps_its_instant_in_a_zone_where_it_is_next_year(run):
    never = datetime(9999, 12, 31, 23, tzinfo=UTC)
    write("t.arrow", {"at": pa.array([never], pa.timestamp("us", "Asia/Tokyo"))})
    run("ingest", INDEX, "t.arrow")
    assert metadata() == {0: {"at": never}}


def test_times_and_durations_in_an_npz_keep_their_unit(run):
    arrays = {unit: np.array([90, "NaT"], "m8[s]").astype(f"m8[{unit}]") for unit in ("ps", "ns", "us", "s")}
    arrays |= {
        "day": np.array(["2024-01-02", "NaT"], "M8[D]"),
        "at": np.array([NANOSECONDS, "NaT"], "M8[ns]"),
    }
    np.savez("t.npz", vectors=np.eye(2), **arrays)
    run("ingest", INDEX, "t.npz")
    spans = dict.fromkeys(("ps", "ns", "us", "s"), 90)
    assert metadata() == {0: spans | {"day": date(2024, 1, 2), "at": pd.Timestamp(NANOSECONDS)}, 1: None}


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([1], "m8[M]"), "no length in seconds"),
        (np.array(["12000-01-01"], "M8[s]"), "outside the years"),
        (np.array([(1, "12000-01-01")], "i4, M8[s]"), "outside the years"),
    ],
)
def test_a_numpy_time_that_cannot_be_stored_is_no_bare_number(run, array, cause):
    np.savez("t.npz", vectors=np.ones((1, 2)), at=array)
    assert cause in run("ingest", INDEX, "t.npz", status=1).err


def test_a_time_that_is_the_id_is_text(run):
    write("t.parquet", {"at": [MOMENT]})
    run("ingest", INDEX, "t.parquet", "--id-column", "at")
    assert list(stored()) == ["2024-10-27T01:30:05"]


@pytest.mark.parametrize("ids", [(), ("--no-ids",)])
def test_restart_turns_times_that_were_stored_as_text_into_times(run, ids):
    write("t.parquet", {"at": [datetime(2020, 1, 1), MOMENT]})
    run("ingest", INDEX, "t.parquet", "--text-column", "at", *ids)
    assert matching(run, '{"at": "2020-01-01T00:00:00"}') == [0]
    assert "'at' holds text" in run("export", INDEX, "--where", SINCE_2022).err
    run("ingest", INDEX, "t.parquet", "--restart", *ids)
    assert (matching(run, SINCE_2022), len(stored())) == ([1], 2)
    assert "'at' holds times" in run("export", INDEX, "--where", '{"at": {"$gte": "2022-01-01"}}').err


@pytest.mark.parametrize("value", [MOMENT, MOMENT.isoformat()])
def test_what_an_earlier_release_began_is_resumed_only_if_it_was_read_alike(run, value):
    write("t.parquet", {"at": [value] * 2})
    source = Source(path="t.parquet", batch_rows=1)
    first, _ = read(source)
    first.metadata = [{"at": MOMENT.isoformat()}]
    bookmark = Bookmark(signature=signature(source), stored=1).after(first).dump()
    del bookmark["reader_version"]
    with streamlsf.open(INDEX, 2) as index, index.transaction() as tx:
        tx.insert(first.ids, first.vectors, first.metadata)
        tx.set_checkpoint(checkpoint_name(source, None), bookmark)
    if value == MOMENT:
        assert "reads it differently; pass --restart" in run("ingest", INDEX, "t.parquet", status=1).err
        run("ingest", INDEX, "t.parquet", "--restart")
    else:
        assert "stored 1 row" in run("ingest", INDEX, "t.parquet").err
    assert metadata() == {0: {"at": value}, 1: {"at": value}}
