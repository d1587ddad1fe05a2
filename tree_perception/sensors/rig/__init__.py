"""The sensors of a machine as a whole: their messages, their mounts, and finding them in a bag."""
