"""The application: bench files, the control loop, run folders, reports and studies."""
