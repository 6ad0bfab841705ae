"""The nouns of the stochastic flow model: node policies, the link, and one path."""
