// The port to a Teensy 3.5 or 3.6.
#include <Arduino.h>

#include "src/port.h"

static const uint8_t VM_PIN = A0;  // the command leaves by DAC0, which is pin A21
// Desai's circuit has its TTL input on pin 2. This one is free, and on its breakout header.
static const uint8_t CONNECT_PIN = 26;
static const board_t BOARD = {12, 16, 20};
static const uint8_t ABOVE_USB_PRIORITY = 16;
static const uint16_t RESET_AFTER_MS = 1000, REFRESH_EVERY_MS = 50;
static const size_t USB_PACKET = 64;

static IntervalTimer timer;

// analogRead() yields while it waits, and nothing else may run inside the interrupt.
void yield(void) {}

uint16_t port_read_adc(void) { return (uint16_t)analogRead(VM_PIN); }
void port_write_dac(uint16_t code) { analogWriteDAC0(code); }
void port_connect_output(void) { digitalWrite(CONNECT_PIN, HIGH); }
void port_start_timer(uint16_t period_us) { timer.begin(sweep_tick, (unsigned int)period_us); }
void port_stop_timer(void) { timer.end(); }
uint32_t port_load_word(void) { return eeprom_read_dword((const uint32_t *)0); }
void port_store_word(uint32_t value) { eeprom_write_dword((uint32_t *)0, value); }

// A crash would leave the DAC at its last code. A reset opens the output switch.
static void start_reset_timer(void) {
    noInterrupts();
    WDOG_UNLOCK = WDOG_UNLOCK_SEQ1;
    WDOG_UNLOCK = WDOG_UNLOCK_SEQ2;
    __asm__ volatile("nop\n nop");
    WDOG_TOVALH = 0;
    WDOG_TOVALL = RESET_AFTER_MS;
    WDOG_PRESC = 0;
    WDOG_STCTRLH = WDOG_STCTRLH_ALLOWUPDATE | WDOG_STCTRLH_WDOGEN;
    interrupts();
}

static void refresh_reset_timer(void) {
    static uint32_t refreshed_ms;
    // It counts a 1 kHz clock, which needs a few cycles to take each refresh.
    if (millis() - refreshed_ms < REFRESH_EVERY_MS) return;
    refreshed_ms = millis();
    noInterrupts();
    WDOG_REFRESH = 0xA602;
    WDOG_REFRESH = 0xB480;
    interrupts();
}

void setup() {
    pinMode(CONNECT_PIN, OUTPUT);
    digitalWrite(CONNECT_PIN, LOW);
    device_start(BOARD);
    analogReadResolution(BOARD.adc_bits);
    // This also waits for the ADC's calibration, which the first sample must not do.
    analogReadAveraging(1);
    timer.priority(ABOVE_USB_PRIORITY);
    start_reset_timer();
}

void loop() {
    static bool unflushed;
    uint8_t bytes[USB_PACKET];
    device_receive(bytes, (size_t)usb_serial_read(bytes, USB_PACKET));
    // Writing more than there is room for would block, and then drop bytes.
    const size_t room = (size_t)usb_serial_write_buffer_free();
    const size_t count = device_transmit(bytes, room < USB_PACKET ? room : USB_PACKET);
    if (count > 0) {
        usb_serial_write(bytes, count);
        unflushed = true;
    }
    // Only a short packet, even an empty one, ends the PC's read. Unasked, it goes after 5 ms.
    if (unflushed && count < room) {
        usb_serial_flush_output();
        unflushed = false;
    }
    refresh_reset_timer();
}
