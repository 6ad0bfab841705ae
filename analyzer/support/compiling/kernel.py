"""A function that is compiled at its first call.

numba makes every function callable from Python and from C, optimises it three times, and turns it into
machine code; then it does all that again within each caller. Here a kernel that another calls, a step, is
only translated, and the kernel that Python calls is optimised once with all its steps. This rests on numba's
internals, so whatever fails here is compiled again in numba's own way.
"""

import os
import warnings
from typing import Any

from numba.core import compiler, targetconfig, types, typing
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral


class Kernel(CPUDispatcher):
    """numba holds one lock while it compiles, so the state here needs none."""

    _lean = False
    """Whether a kernel is being compiled in our way."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._steps: dict[Any, Any] = {}
        self._numbas_way, self._compiler.compile = self._compiler.compile, self._compile_whole

    def _compile_whole(self, args: Any, returned: Any) -> Any:
        if not Kernel._lean and not targetconfig.ConfigStack.top_or_none():
            try:
                from analyzer.support.compiling import shortcuts

                Kernel._lean = True
                with shortcuts.taken():
                    return self._translate(args, returned, self._flags())
            except Exception as error:
                if os.environ.get("IPA_ANALYZER_DEBUG"):
                    warnings.warn(f"{self.__name__} is compiled the slow way: {error!r}", stacklevel=1)
            finally:
                Kernel._lean = False
        return self._numbas_way(args, returned)

    def _flags(self) -> Any:
        flags = compiler.Flags()
        self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
        return flags

    def _translate(self, args: Any, returned: Any, flags: Any) -> Any:
        from analyzer.support.compiling.pipeline import Pipeline
        from analyzer.support.compiling.shortcuts import with_quick_builtins

        function = with_quick_builtins(self.py_func)
        return compiler.compile_extra(
            self.typingctx, self.targetctx, function, args, returned, flags, {}, pipeline_class=Pipeline
        )

    def get_call_template(self, args: Any, keywords: Any) -> Any:
        """numba asks this when another kernel calls this one."""
        if not Kernel._lean:
            return super().get_call_template(args, keywords)
        parameters, args = self._compiler.fold_argument_types(args, keywords)
        # Or else the step would be translated again for each constant that it is given.
        args = tuple(unliteral(one) if isinstance(one, types.Number | types.Boolean) else one for one in args)
        flags = self._flags()
        if (key := (args, flags.nrt)) not in self._steps:
            flags.no_compile = flags.no_cpython_wrapper = True
            step = self._steps[key] = self._translate(args, None, flags)
            self.targetctx.insert_user_function(step.fndesc, step.fndesc, [step.library])
        template = typing.make_concrete_template(self.__name__, self.__name__, [self._steps[key].signature])
        return template, parameters, args, {}

    def get_overload(self, signature: Any) -> Any:
        if not Kernel._lean:
            return super().get_overload(signature)
        return self._steps[tuple(signature), self._flags().nrt].fndesc
