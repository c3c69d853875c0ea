"""The `trtc` command."""
