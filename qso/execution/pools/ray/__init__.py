"""Everything that touches Ray. Importing a module of this package imports Ray, `placement` apart."""

import os

# Under `uv run`, Ray would upload the working directory and build an environment from it.
os.environ.setdefault("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "0")
