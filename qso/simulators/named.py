"""Give names to the outputs of a simulator that returns bare numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qso.errors import suggest
from qso.outputs import UnusableOutputs, plain


@dataclass(frozen=True)
class Named:
    function: Callable[..., Any]
    names: tuple[str, ...]

    def __call__(self, *arguments: Any, **parameters: Any) -> dict[str, Any]:
        returned = self.function(*arguments, **parameters)
        if hasattr(returned, "keys"):
            for name in (name for name in self.names if name not in returned):
                raise UnusableOutputs(
                    f"the simulator returned no {name!r}; {suggest(name, map(str, returned))}"
                )
            return {name: returned[name] for name in self.names}
        several = isinstance(returned, list | tuple) or getattr(returned, "ndim", 0) > 0
        values = list(returned) if several else [plain(returned) if len(self.names) > 1 else returned]
        if len(values) != len(self.names):
            raise UnusableOutputs(
                f"expected the outputs {', '.join(self.names)}, but found {len(values)} numbers"
            )
        return dict(zip(self.names, values, strict=True))
