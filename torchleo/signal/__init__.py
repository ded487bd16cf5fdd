"""The signal model: Scenario → Scene → Paths → Frames, or straight to a Snapshot."""
