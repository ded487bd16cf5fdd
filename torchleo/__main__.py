"""`python -m torchleo`, which is also how torchrun starts it."""

from torchleo.cli.main import main

if __name__ == "__main__":
    main()
