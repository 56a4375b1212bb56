from cellxr._cli import main

raise SystemExit(main())
