"""The kernel's timers: what each timeout was and cost, and what other timers would have done."""
