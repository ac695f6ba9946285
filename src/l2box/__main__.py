"""`python -m l2box`, which is also how `torchrun -m l2box` starts the command."""

import sys

from l2box.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
