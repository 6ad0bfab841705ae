"""A process of `workers`. It reads a kernel of a plan on each line, and writes a line when it is ready."""

import gc
import json
import os
import sys
import threading
from queue import SimpleQueue
from typing import NoReturn


def serve() -> NoReturn:
    gc.disable()
    lines: SimpleQueue[str] = SimpleQueue()

    def listen() -> None:
        """The input ends with the command, however that ends."""
        try:
            for line in sys.stdin:
                lines.put(line)
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    from numba.core.registry import cpu_target

    from analyzer.support.compiling import plans

    cpu_target.target_context.refresh()  # It imports the compiler.
    while True:
        print(flush=True)
        plans.compile_ahead(*json.loads(lines.get()))
