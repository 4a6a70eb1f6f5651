"""python -m parcm.study: a convergence study."""

from parcm.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main("study"))
