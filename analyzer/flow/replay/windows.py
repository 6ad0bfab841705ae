"""Shortens a long run to evenly spread windows of time, which are joined end to end."""

from dataclasses import replace

import numpy as np

from analyzer.flow.model.system import Capacity, FlowSystem, Jumps


def join_windows(system: FlowSystem, count: int, share: float) -> FlowSystem:
    """Return the system cut into `count` equal blocks, of which the first `share` of each is kept."""
    if share >= 1:
        return system
    block = system.duration / count
    starts = system.start + block * np.arange(count)

    def moved(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the times in the shortened run, and whether each lies in a window."""
        index = starts.searchsorted(times, "right") - 1
        kept = (index >= 0) & (times - starts[index] < share * block)
        index = np.maximum(index, 0)
        return np.minimum(times, starts[index] + share * block) - (1 - share) * block * index, kept

    times = np.union1d(system.capacity.time, starts)
    capacity_time, kept = moved(times)
    jump_time, jumps_kept = moved(system.jumps.time)
    jumps_kept |= system.extras.senders is not None  # A window's limit holds from then on.
    return replace(
        system,
        end=system.start + share * system.duration,
        capacity=Capacity(np.maximum.accumulate(capacity_time[kept]), system.capacity.at(times[kept])),
        jumps=Jumps(jump_time[jumps_kept], system.jumps.node[jumps_kept], system.jumps.rate[jumps_kept]),
    )
