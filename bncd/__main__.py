"""`python -m bncd` is the `bncd` command."""

from bncd.cli import main

if __name__ == "__main__":
    main()
