"""`python -m lpope` is the `lpope` command."""

from lpope.cli import main

if __name__ == "__main__":
    main()
