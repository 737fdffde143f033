"""`python -m fem_cli` is the `fem` command."""

from fem_cli.cli.main import main

if __name__ == "__main__":
    main()
