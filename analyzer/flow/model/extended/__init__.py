"""The flow model without the paper's Assumptions 1 to 3, solved exactly from event to event.

It adds finite demand, resends, rate limits, a buffer, a capacity for each node, and proportional sharing.
`run.run_extended` is the way in.
"""
