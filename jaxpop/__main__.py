"""`python -m jaxpop` is the `jaxpop` command."""

from jaxpop.cli import main

if __name__ == "__main__":
    main()
