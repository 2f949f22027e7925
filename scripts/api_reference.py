"""Write the API reference as HTML into the given folder. Needs Sionna and pdoc."""

import sys
import warnings
from pathlib import Path

import pdoc
import pdoc.render

import sionna_milac

MODULES = (
    "sionna_milac",
    "sionna_milac.layers",
    "sionna_milac.channels.files",
    "sionna_milac.link_model",
)

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(f"Usage: python {sys.argv[0]} FOLDER")
    # pdoc does not see the names that the package loads on first use.
    for name in sionna_milac.__all__:
        setattr(sionna_milac, name, getattr(sionna_milac, name))
    warnings.filterwarnings("error", ".*does not resolve")
    pdoc.render.configure(docformat="google")
    pdoc.pdoc(*MODULES, output_directory=Path(sys.argv[1]))
    print(f"Wrote {Path(sys.argv[1], 'index.html')}")
