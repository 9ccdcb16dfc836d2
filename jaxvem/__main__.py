import sys

from jaxvem.cli import main

sys.exit(main())
