"""python -m parcm.solve: solve one problem."""

from parcm.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main("solve"))
