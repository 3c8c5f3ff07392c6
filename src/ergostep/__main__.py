"""`python -m ergostep`."""

from ergostep.cli import main

raise SystemExit(main())
