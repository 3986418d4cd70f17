"""`python -m jaxcs` is the `jaxcs` command."""

from jaxcs.cli import main

if __name__ == "__main__":
    main()
