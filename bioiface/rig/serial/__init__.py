"""A microcontroller on a serial port, running the firmware in rigs/firmware."""
