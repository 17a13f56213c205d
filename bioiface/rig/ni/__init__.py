"""National Instruments boards, through the nidaqmx package."""
