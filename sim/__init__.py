"""The simulated bench: hidden physics behind emulated devices. It imports no driver."""
