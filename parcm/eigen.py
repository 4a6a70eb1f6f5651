"""python -m parcm.eigen: vibration and buckling modes."""

from parcm.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main("eigen"))
