"""`python -m cmdp_lp` is `cmdp-lp`."""

from cmdp_lp.cli import main

if __name__ == "__main__":
    main()
