"""Reference pricers, which share no code with the library: finite differences, and quasi-Monte Carlo."""
