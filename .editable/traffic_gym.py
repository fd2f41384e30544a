"""An editable install puts this folder on the path, so that it exposes the package and no more.

With the whole checkout there, our configs/ and train/ would shadow users' own. The link beside this
file is the package. This file stands in for it in a checkout without links, as on Windows.
"""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path

_spec = PathFinder.find_spec(__name__, [str(Path(__file__).parent.parent)])
sys.modules[__name__] = _package = module_from_spec(_spec)
_spec.loader.exec_module(_package)
