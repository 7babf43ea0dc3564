"""The stage that learns a feedback law for all starts at once, for an episodic simulator."""
