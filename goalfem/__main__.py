"""python -m goalfem"""

from goalfem.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
