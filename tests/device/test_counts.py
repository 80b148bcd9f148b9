"""How full a device would be. `python -m bench counts` takes the whole 250,000 rows."""

import pytest

from bench import counts

ROWS = 25_000


@pytest.fixture(scope="module")
def work():
    return list(counts.work(ROWS).values())


def counted(function, book, options):
    return counts.counted(function, book, **options).counts


def test_listed_rows_make_few_round_trips_in_busy_warps(work):
    found = counted(*work[0])
    assert found["waits"] <= 4
    assert found["work"] / found["lanes"] > 0.7  # fewer rows sort less finely than the benchmark's
    assert found["work"] / found["longest"] > 20_000 * ROWS / counts.ROWS


def test_so_do_their_quotes_and_a_sweep(work):
    implied, quotes, tables = work[1]
    sided = quotes[:3000].assign(bid=0.99 * quotes["market_price"], ask=1.01 * quotes["market_price"])
    assert counted(implied, sided, tables)["waits"] <= 4
    assert counted(*work[2])["waits"] <= 4


def test_teams_spread_a_few_asians(work):
    found = counted(*work[3])
    assert found["work"] / found["longest"] > 20_000
