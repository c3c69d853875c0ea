"""The live view: a bench that stays open, behind a page and a JSON interface (docs/live.md).

Read session.py first. Its loop is the only code that touches the devices (rig.py). It takes orders
(orders.py) from the server's thread (server.py, guards.py), carries them out (controls.py,
following.py, saving.py), and shows the outcome in a `View` (view.py), which the server only reads.
"""
