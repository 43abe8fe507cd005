"""Ranks and devices: who does which work, what they exchange, and what fits in memory."""
