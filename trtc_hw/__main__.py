"""`python -m trtc_hw`, for when the `trtc` command is not on the PATH."""

from trtc_hw.app.cli import main

if __name__ == "__main__":
    main()
