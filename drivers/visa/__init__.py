"""Talking SCPI over VISA, for any kind of instrument.

Read link.py first: it moves bytes within a deadline, on sockets that sockets.py adjusts. session.py
builds checked queries on it, and setup.py applies settings that some models lack.
drivers/recovery.py repeats a failed operation on a new connection.
"""
