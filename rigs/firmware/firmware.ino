// Open this in the Arduino IDE. docs/serial.md has the wiring. Not yet run on a board.
// Each board's port, with setup() and loop(), is a file of its own.
#if defined(__MK64FX512__) || defined(__MK66FX1M0__)
#include "teensy.h"
#elif defined(ADAFRUIT_ITSYBITSY_M4_EXPRESS)
#include "itsybitsy_m4.h"
#else
#error "Choose ItsyBitsy M4, or Teensy 3.5 or 3.6, or write a port: src/port.h lists what it needs."
#endif
