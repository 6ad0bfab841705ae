"""Records which kernels `analyze` calls on each sample, in analyzer/support/compiling/plans.json.

python -m benchmarks.make_plans
"""

import contextlib
import inspect
import io
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from analyzer.cli import main as run_command
from analyzer.cli.demo import SAMPLES, sample_path
from analyzer.support.compiling import plans
from analyzer.support.compiling.kernel import Kernel


def _with_steps(function: Any, found: set[Any]) -> set[Any]:
    found.add(function)
    for name in function.__code__.co_names:
        if isinstance(step := function.__globals__.get(name), Kernel) and step.py_func not in found:
            _with_steps(step.py_func, found)
    return found


def _record_here(kind: str) -> plans.Plan:
    plan: plans.Plan = {}
    make, prepare = Kernel.__init__, Kernel._compile_for_args

    def made(kernel: Kernel, *arguments: Any, **options: Any) -> None:
        make(kernel, *arguments, **options)
        importing = next(one for one in inspect.stack(0) if one.function == "<module>")
        kernel.made_by = importing.frame.f_globals["__name__"]

    def first_called(kernel: Kernel, *arguments: Any) -> Any:
        function, call = kernel.py_func, [plans.sketch(one) for one in arguments]
        name = f"{function.__module__}.{function.__qualname__}"
        size = sum(len(one.__code__.co_code) for one in _with_steps(function, set())) // 100
        calls = plan.setdefault(name, {"module": kernel.made_by, "size": size, "calls": []})["calls"]
        if call not in calls:
            calls.append(call)
        entry_point = prepare(kernel, *arguments)
        if tuple(kernel.typeof_pyval(plans.example(one)) for one in call) not in kernel.overloads:
            raise TypeError(f"the plan for {name} would compile it for other types")
        return entry_point

    Kernel.__init__, Kernel._compile_for_args = made, first_called
    with contextlib.redirect_stdout(io.StringIO()):
        if run_command(["analyze", str(sample_path(SAMPLES[kind].file)), "--json"]):
            sys.exit(1)
    return plan


def record(kind: str) -> plans.Plan:
    """In a new process, since a kernel is seen only at its first call."""
    command = [sys.executable, "-m", "benchmarks.make_plans", kind]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parent.parent))


def main() -> None:
    if sys.argv[1:]:
        print(json.dumps(_record_here(sys.argv[1])))
        return
    parts = []
    for kind in SAMPLES:
        lines = ",\n".join(f'  "{name}": {json.dumps(entry)}' for name, entry in record(kind).items())
        parts.append(f'"{kind}": {{\n{lines}\n}}')
    plans.FILE.write_text("{" + ",\n".join(parts) + "}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
