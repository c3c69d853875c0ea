"""Complex samples from a ZeroMQ stream, and recordings of them. Read recordings.py first."""
