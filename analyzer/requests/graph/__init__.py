"""Call graphs: from the visits and attempts of distributed traces to a system that the engine replays."""
