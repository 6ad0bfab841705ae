"""What is simulated: demand, services, their operations, and edges with their policies."""
