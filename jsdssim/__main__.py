"""`python -m jsdssim` is the command line."""

from jsdssim.cli import main

if __name__ == "__main__":
    main()
