import sys
from pathlib import Path

# The referee lives with the benchmarks, which are not installed.
sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "benchmarks"))
