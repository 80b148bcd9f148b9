"""From quotes to volatilities: implied, fitted and historical."""
