"""How the price of the underlying moves."""

from batches.arrays import Floats
from batches.contracts import Contracts
from gpu_lattice._engine.valuation import Valuation


def theta(contracts: Contracts, held: Valuation) -> Floats:
    """From the pricing equation, which holds wherever the option is not exercised."""
    rate, spot = contracts.short_rate, contracts.spot
    drift, noise = (rate - contracts.dividend_yield) * spot, contracts.volatility * spot
    return rate * held["price"] - drift * held["delta"] - noise * held["gamma"] * noise / 2
