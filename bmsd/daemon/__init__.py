"""The long-running part: a loop per pack, their supervision and the store."""
