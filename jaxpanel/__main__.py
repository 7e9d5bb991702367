"""`python -m jaxpanel`."""

import sys

from jaxpanel.cli import main

if __name__ == "__main__":
    sys.exit(main())
