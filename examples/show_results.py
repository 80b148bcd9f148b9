"""Print the first rows of a result: python show_results.py results.parquet"""

import sys

import pandas as pd

results = pd.read_parquet(sys.argv[1])
print(results[["id", "type", "exercise", "strike", "price", "delta", "vega", "error_estimate", "status"]].head(9))
