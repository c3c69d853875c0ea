"""A GNU Radio flowgraph that brings an SDR's samples to `trtc send`. See docs/receiver.md.

    python3 sdr_to_zeromq.py --device driver=hackrf --frequency-hz 5.5e9 --sample-rate-hz 2e6

Run it with the Python that has GNU Radio 3.10. It prints the [capture] table for the bench file,
with the rate that the radio really gives.
"""

import argparse

from gnuradio import blocks, filter, gr, soapy, zeromq  # type: ignore[import-not-found]

CRYSTAL_PPM = 25  # how far a radio with no reference may be off

parser = argparse.ArgumentParser(description="Publish an SDR's samples by ZeroMQ.")
origin = parser.add_mutually_exclusive_group(required=True)
origin.add_argument("--device", help="SoapySDR's name for the radio, such as driver=hackrf")
origin.add_argument("--file", help="loop over this file of complex samples instead")
rates = parser.add_mutually_exclusive_group()
rates.add_argument("--sample-rate-hz", type=float, help="the rate to publish, such as 2e6")
rates.add_argument("--decimation", type=int, default=40, help="or the radio's rate over that")
parser.add_argument("--radio-rate-hz", type=float, help="by default the rate to publish, or 2e6")
parser.add_argument("--frequency-hz", type=float, default=5.5e9, help="the carrier")
parser.add_argument("--reference", help="the radio's clock source, such as external")
parser.add_argument("--ppm", type=float, default=0, help="how fast the radio's crystal runs")
parser.add_argument("--gain-db", type=float, default=30)
parser.add_argument("--address", default="tcp://127.0.0.1:5555")
options = parser.parse_args()

radio_rate_hz = options.radio_rate_hz or options.sample_rate_hz or 2e6
if options.file:
    if options.reference or options.ppm:
        parser.error("--reference and --ppm need a --device")
    source = [
        blocks.file_source(gr.sizeof_gr_complex, options.file, repeat=True),
        blocks.throttle(gr.sizeof_gr_complex, radio_rate_hz),
    ]
else:
    radio = soapy.source(options.device, "fc32", 1, "", "", [""], [""])
    if options.reference:
        if options.reference not in (references := radio.list_clock_sources()):
            parser.error(
                f"this radio's references are: {', '.join(references) or 'none to choose'}"
            )
        radio.set_clock_source(options.reference)
    radio.set_sample_rate(0, radio_rate_hz)
    radio_rate_hz = radio.get_sample_rate(0)  # a radio takes the nearest rate that it has
    # Not every driver has a correction of its own, but all can be tuned beside the carrier.
    radio.set_frequency(0, options.frequency_hz / (1 + 1e-6 * options.ppm))
    radio.set_gain_mode(0, False)  # the receiver needs a steady gain within each packet
    radio.set_gain(0, options.gain_db)
    source = [radio]

decimation = options.decimation
if options.sample_rate_hz:
    decimation = max(1, round(radio_rate_hz / options.sample_rate_hz))
rate_hz = radio_rate_hz / decimation
if decimation > 1:
    taps = filter.firdes.low_pass(1, radio_rate_hz, 0.4 * rate_hz, 0.2 * rate_hz)
    source.append(filter.fir_filter_ccf(decimation, taps))
flowgraph = gr.top_block()
flowgraph.connect(*source, zeromq.pub_sink(gr.sizeof_gr_complex, 1, options.address, 100, False))

reach_ppm = 0.3 * rate_hz / options.frequency_hz * 1e6  # the filter is flat that far
if options.device and not options.reference and reach_ppm < CRYSTAL_PPM:
    print(
        f"The radio must be tuned within {reach_ppm:.2g} ppm of the source. If they share no "
        "reference, give a higher --sample-rate-hz, or --ppm."
    )
print(f'[capture]\nzeromq = "{options.address}"\nsample_rate_hz = {rate_hz:.10g}\n')
print(f"Publishing {rate_hz:g} samples a second at {options.address}. Ctrl-C stops.", flush=True)
flowgraph.run()
