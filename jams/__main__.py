import sys

from jams.cli import main

sys.exit(main())
