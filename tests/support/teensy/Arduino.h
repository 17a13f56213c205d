/* The signatures that teensy.h uses, as in teensy3/ of github.com/PaulStoffregen/cores.
 * They let a compiler check the port. They prove nothing about a board. */
#include <stddef.h>
#include <stdint.h>

extern "C" {
void yield(void);
uint32_t millis(void);
void pinMode(uint8_t pin, uint8_t mode);
void digitalWrite(uint8_t pin, uint8_t val);
int analogRead(uint8_t pin);
void analogReadResolution(unsigned int bits);
void analogReadAveraging(unsigned int num);
void analogWriteDAC0(int val);
uint32_t eeprom_read_dword(const uint32_t *addr);
void eeprom_write_dword(uint32_t *addr, uint32_t value);
int usb_serial_read(void *buffer, uint32_t size);
int usb_serial_write(const void *buffer, uint32_t size);
int usb_serial_write_buffer_free(void);
void usb_serial_flush_output(void);
void interrupts(void);
void noInterrupts(void);
}

struct IntervalTimer {
    bool begin(void (*funct)(), unsigned int microseconds);
    void end();
    void priority(uint8_t n);
};

enum { LOW, HIGH, OUTPUT = 1, A0 = 14 };
extern volatile uint16_t WDOG_UNLOCK, WDOG_REFRESH, WDOG_TOVALH, WDOG_TOVALL, WDOG_PRESC;
extern volatile uint16_t WDOG_STCTRLH;
extern const uint16_t WDOG_UNLOCK_SEQ1, WDOG_UNLOCK_SEQ2;
extern const uint16_t WDOG_STCTRLH_ALLOWUPDATE, WDOG_STCTRLH_WDOGEN;
