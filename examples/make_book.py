"""Write a small book of European and American options: python make_book.py book.parquet"""

import sys
from itertools import product

import pandas as pd

kinds = product(["american", "european"], ["put", "call"], [0.25, 1.0, 2.0], range(80, 125, 5))
book = pd.DataFrame(kinds, columns=["exercise", "type", "maturity", "strike"])
book = book.assign(underlying="ACME", spot=100.0, volatility=0.3, rate=0.05, dividend_yield=0.02, quantity=10)
book.insert(0, "id", [f"T{number:03}" for number in range(len(book))])
book.to_parquet(sys.argv[1])
