"""A row's slope in each point of its market, from the solver: central differences on one grid, extrapolated."""

import numpy as np

from tests.reference.contract import numbers
from tests.reference.grid import Layout
from tests.reference.solver import _at_spot, _read

RATE_BUMP, DIVIDEND_BUMP, VOLATILITY_BUMP = 1e-5, 1e-4, 1e-4  # The second is a share of the dividend.


def _slopes(row, market, moves, refinement=1):
    """`moves` are pairs of a bump and a function that takes one and returns the row and the market that it makes."""
    contract, model = _read(row, market)
    layout, found = Layout(contract, model), []
    for each in (refinement, 2 * refinement):
        nodes, periods = layout.nodes(each), layout.periods(each)

        def price(moved, nodes=nodes, periods=periods):
            other = _read(*moved)[1]
            # A move of the escrow moves today's state, which has to stay on its node.
            return _at_spot(contract, other, nodes * (other.start / model.start), periods)["price"]

        found.append(np.array([(price(move(bump)) - price(move(-bump))) / (2 * bump) for bump, move in moves]))
    return found[1] + (found[1] - found[0]) / 3


def implied(maturities, volatilities, maturity):
    """Total variance is linear between the smiles, and the volatility is flat beyond them."""
    maturity = np.clip(maturity, maturities[0], maturities[-1])
    return np.sqrt(np.interp(maturity, maturities, volatilities**2 * maturities) / maturity)


def solve_buckets(row, curve, maturities, volatilities, refinement=1):
    """By factor and maturity, per unit of each: `volatilities` are those of the smiles at the row's strike.

    The row has the one volatility that they give for its maturity.
    """
    times, rates = (np.asarray(curve[name], float) for name in ("maturity", "rate"))
    amounts, years = numbers(row, "dividend_amounts"), row["maturity"]
    row, market = row | {"volatility": implied(maturities, volatilities, years)}, {"curve": curve}

    def only(place, values):
        return np.arange(len(values)) == place

    def smile(place):
        def move(bump):
            moved = volatilities + bump * only(place, volatilities)
            return row | {"volatility": implied(maturities, moved, years)}, market

        return VOLATILITY_BUMP, move

    def point(place):
        return RATE_BUMP, lambda bump: (row, {"curve": {"maturity": times, "rate": rates + bump * only(place, rates)}})

    def dividend(place):
        return DIVIDEND_BUMP, lambda bump: (
            row | {"dividend_amounts": amounts * (1 + bump * only(place, amounts))},
            market,
        )

    later = np.searchsorted(maturities, years)
    moves = {("volatility", time): smile(place) for place, time in enumerate(maturities) if later - 1 <= place <= later}
    moves |= {("rate", time): point(place) for place, time in enumerate(times[: np.searchsorted(times, years) + 1])}
    moves |= {("dividend", time): dividend(place) for place, time in enumerate(numbers(row, "dividend_times"))}
    return dict(zip(moves, _slopes(row, market, moves.values(), refinement), strict=True))
