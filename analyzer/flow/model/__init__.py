"""The stochastic flow model: the nodes' policies, the link, and a sample path."""
