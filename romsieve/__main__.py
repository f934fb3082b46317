"""`python -m romsieve`."""

import os
import sys

if __name__ == "__main__":
    # -m puts the working folder first, where a user's own `app` or `core` would shadow ours.
    if sys.path[0] == os.getcwd() != os.path.dirname(os.path.dirname(os.path.abspath(__file__))):
        del sys.path[0]
    from romsieve.cli import main

    main()
