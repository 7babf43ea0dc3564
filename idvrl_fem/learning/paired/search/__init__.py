"""The stage that finds a basin: populations of schedules, from independent starts."""
