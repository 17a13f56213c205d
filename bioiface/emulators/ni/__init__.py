"""An NI board, behind the gRPC calls that nidaqmx makes."""
