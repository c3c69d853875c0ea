"""The air format and its receiver, as array functions. See docs/receiver.md."""

from trtc_hw.air.diagnosis import Diagnosis
from trtc_hw.air.format import AirFormat
from trtc_hw.air.packets import Packet, join_file, packet_labels, split_file
from trtc_hw.air.receiver import Heard, find_packets
from trtc_hw.air.reception import Reception
from trtc_hw.air.wander import Wander

__all__ = [
    "AirFormat",
    "Diagnosis",
    "Heard",
    "Packet",
    "Reception",
    "Wander",
    "find_packets",
    "join_file",
    "packet_labels",
    "split_file",
]
