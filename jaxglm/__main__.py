from jaxglm.cli import main

raise SystemExit(main())
