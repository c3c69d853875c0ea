"""What every surface must do. A test module inherits these classes and supplies a `rig` fixture.

On a real device the same commands must succeed or be refused, but the outputs cannot be seen.
"""

import numpy as np
import pytest

from trtc_hw.errors import DeviceError, InputError


class SurfaceContract:
    def test_states_its_capabilities(self, rig):
        can = rig.open().capabilities
        assert can.identity
        assert can.time_modulation == (rig.driver == "trtc")
        limits = (can.max_frames, can.max_slots, can.max_sequence, can.shortest_slot_s)
        assert all((limit > 0) == can.time_modulation for limit in limits)

    def test_a_pattern_is_latched_when_hold_returns(self, rig):
        surface = rig.open()
        highest = np.full(rig.wiring.element_count, rig.wiring.cell.state_count - 1)
        for states in (0 * highest, highest, highest, *(rig.pattern() for _ in range(20))):
            surface.hold(states)
            rig.assert_shows(states)

    @pytest.mark.parametrize("safe_state", [0, 1])
    def test_make_safe_latches_the_safe_state(self, rig, safe_state):
        surface = rig.open(safe_state=safe_state)
        surface.hold(rig.pattern())
        surface.make_safe()
        rig.assert_shows(safe_state)

    def test_a_bad_pattern_is_refused_and_changes_nothing(self, rig):
        surface, good = rig.open(), rig.pattern()
        surface.hold(good)
        lacking = np.r_[good[1:], rig.wiring.cell.state_count]
        for bad in (good[1:], lacking, good - 9, good + 0.5, [good, good]):
            with pytest.raises(InputError):
                surface.hold(bad)
        rig.assert_shows(good)

    def test_close_leaves_the_pattern_and_frees_the_port(self, rig):
        surface, states = rig.open(), rig.pattern()
        surface.hold(states)
        with pytest.raises(DeviceError, match="in use"):
            rig.open()
        surface.close()
        surface.close()
        rig.assert_shows(states)
        with pytest.raises(DeviceError, match="closed"):
            surface.hold(states)
        states = rig.pattern()
        rig.open().hold(states)
        rig.assert_shows(states)

    def test_a_table_is_taken_only_if_the_capabilities_say_so(self, rig):
        surface = rig.open()
        if surface.capabilities.time_modulation:
            surface.upload(rig.table(1, 1))
            surface.play([0], 1e-3)
            surface.make_safe()
            rig.assert_shows(0)
        else:
            with pytest.raises(InputError, match="static patterns only"):
                surface.upload(rig.table(1, 1))
            with pytest.raises(InputError, match="static patterns only"):
                surface.play([0], 1e-3)


class TableContract:
    def start_playing(self, rig, surface, table, sequence, periods=1):
        """Returns the number of the first latch that plays."""
        surface.upload(table)
        since = len(rig.latched or ())
        surface.play(sequence, surface.capabilities.shortest_slot_s, periods)
        return since

    @pytest.mark.parametrize(("frames", "slots", "periods"), [(4, 5, 1), (3, 1, 2), (2, 4, 3)])
    def test_plays_slot_by_slot_and_loops(self, rig, frames, slots, periods):
        table, sequence = rig.table(frames, slots), [1, 0, frames - 1, 1, 0]
        since = self.start_playing(rig, rig.open(), table, sequence, periods)
        rig.let_slots_pass(150)
        rig.assert_played(since, table, sequence, periods)

    def test_the_stated_limits_can_be_used_in_full(self, rig):
        surface = rig.open()
        can = surface.capabilities
        table = rig.table(can.table_patterns, 1)
        sequence = rig.rng.integers(len(table), size=can.max_sequence)
        sequence[-1] = len(table) - 1
        since = self.start_playing(rig, surface, table, sequence)
        rig.let_slots_pass(can.max_sequence + 3)
        rig.assert_played(since, table, sequence)

    def test_what_exceeds_them_is_refused_and_playing_goes_on(self, rig):
        surface, table = rig.open(), rig.table(2, 3)
        can = surface.capabilities
        since = self.start_playing(rig, surface, table, [0, 1])
        for bad in (rig.table(can.table_patterns // 2 + 1, 2), table[:0], table[0], table + 9):
            with pytest.raises(InputError):
                surface.upload(bad)
        slot_s = can.shortest_slot_s
        sequences = ([], [2], [-1], [0.5], [0] * (can.max_sequence + 1))
        for arguments in (
            *((sequence, slot_s) for sequence in sequences),
            *(([0], bad_s) for bad_s in (0.9 * slot_s, 1e10, np.nan, "1")),
            *(([0], slot_s, periods) for periods in (0, 65536, 1.5)),
        ):
            with pytest.raises(InputError):
                surface.play(*arguments)
        rig.let_slots_pass(20)
        rig.assert_played(since, table, [0, 1])

    @pytest.mark.parametrize("stopper", ["hold", "make_safe", "upload"])
    def test_playing_stops(self, rig, stopper):
        surface, states = rig.open(), rig.pattern()
        self.start_playing(rig, surface, rig.table(2, 4), [0, 1])
        arguments = {"hold": [states], "make_safe": [], "upload": [rig.table(1, 2)]}[stopper]
        getattr(surface, stopper)(*arguments)
        rig.let_slots_pass(10, playing=False)
        rig.assert_shows(states if stopper == "hold" else 0)

    def test_an_upload_leaves_a_held_pattern_and_a_hold_leaves_the_table(self, rig):
        surface, states, table = rig.open(), rig.pattern(), rig.table(2, 4)
        surface.hold(states)
        surface.upload(table)
        rig.assert_shows(states)
        surface.hold(rig.pattern())
        since = len(rig.latched or ())
        surface.play([1], 1e-3)
        rig.let_slots_pass(10)
        rig.assert_played(since, table, [1])

    def test_a_table_plays_on_through_close_and_a_new_connection(self, rig):
        surface, table = rig.open(), rig.table(3, 4)
        since = self.start_playing(rig, surface, table, [2, 0])
        surface.close()
        rig.let_slots_pass(10)
        surface = rig.open()
        if rig.device is None:
            return  # Opening the port restarts many real boards.
        rig.let_slots_pass(10)
        rig.assert_played(since, table, [2, 0])
        surface.make_safe()
        since = len(rig.latched)
        surface.play([1], 1e-3)
        rig.let_slots_pass(10)
        rig.assert_played(since, table, [1])

    def test_the_first_output_is_the_safe_pattern(self, rig):
        assert not rig.latched
        rig.open(safe_state=1)
        rig.let_slots_pass(1, playing=False)
        assert rig.latched is None or len(rig.latched) == 1
        rig.assert_shows(1)
