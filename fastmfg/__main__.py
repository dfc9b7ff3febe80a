import sys

from fastmfg._command import main

if __name__ == "__main__":
    sys.exit(main())
