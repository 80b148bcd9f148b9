"""Print the first rows of a result: python show_results.py results.parquet"""

import sys

import pandas as pd

results = pd.read_parquet(sys.argv[1])
shown = ["underlying", "type", "strike", "expiry", "price", "delta", "vega", "error_estimate", "status"]
print(results[shown].head(9).to_string())
