"""From labels to meaning: which axis is which, and what span of time each number covers."""
