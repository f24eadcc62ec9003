"""An extension for the API reference, which would give all of ``a, b, c`` in a docstring the type and default of a."""

import re

import griffe

GROUP = re.compile(r"^([\w*]+(?:, [\w*]+)+)((?: : .*)?(?:\n    .*)+)", re.MULTILINE)


class SplitParameters(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = GROUP.sub(
                lambda group: "\n".join(name + group[2] for name in group[1].split(", ")), obj.docstring.value
            )
