"""python -m parcm COMMAND, which is also the command parcm."""

from parcm.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
