// The port to an Adafruit ItsyBitsy M4, for Adafruit's SAMD core with its Arduino USB stack.
#include <Arduino.h>

#include "src/port.h"

#ifdef USE_TINYUSB
#error "Set Tools > USB Stack to Arduino."
#endif

// As on the Open Dynamic Clamp 1.2, which leaves pin 9 free and has its TTL input on pin 2.
static const uint8_t VM_PIN = A3, COMMAND_PIN = A0, CONNECT_PIN = 9;
// A conversion takes 6 us, and its start and the DAC's write must cross to slower clocks.
static const board_t BOARD = {12, 12, 40};
// Generator 1 gives 48 MHz at any CPU speed. The timer divides that by 16.
static const uint32_t COUNTS_PER_US = 3;
static const uint32_t RESET_AFTER_1024_MS = 7;
static const uint32_t USB_PACKET = 64;

static bool dac_is_on;

// analogRead() would switch the converter on and off for each sample.
uint16_t port_read_adc(void) {
    ADC0->INTFLAG.reg = ADC_INTFLAG_RESRDY;
    ADC0->SWTRIG.bit.START = 1;
    while (!ADC0->INTFLAG.bit.RESRDY) {}
    return ADC0->RESULT.reg;
}

void port_write_dac(uint16_t code) {
    if (!dac_is_on) {
        // The core's first write starts the DAC and waits 10 ms. It comes before any sweep.
        analogWrite(COMMAND_PIN, code);
        dac_is_on = true;
    }
    while (DAC->SYNCBUSY.bit.DATA0) {}
    DAC->DATA[0].reg = code;
}

void port_connect_output(void) { digitalWrite(CONNECT_PIN, HIGH); }

void port_start_timer(uint16_t period_us) {
    TC3->COUNT16.CTRLA.reg = TC_CTRLA_SWRST;
    while (TC3->COUNT16.SYNCBUSY.reg) {}
    TC3->COUNT16.CTRLA.reg = TC_CTRLA_MODE_COUNT16 | TC_CTRLA_PRESCALER_DIV16;
    TC3->COUNT16.WAVE.reg = TC_WAVE_WAVEGEN_MFRQ;
    TC3->COUNT16.CC[0].reg = (uint16_t)(period_us * COUNTS_PER_US - 1);
    while (TC3->COUNT16.SYNCBUSY.reg) {}
    TC3->COUNT16.INTENSET.reg = TC_INTENSET_MC0;
    NVIC_ClearPendingIRQ(TC3_IRQn);
    NVIC_EnableIRQ(TC3_IRQn);
    TC3->COUNT16.CTRLA.bit.ENABLE = 1;
}

// The timer counts on unheard, until the next start resets it.
void port_stop_timer(void) { NVIC_DisableIRQ(TC3_IRQn); }

extern "C" void TC3_Handler(void) {
    TC3->COUNT16.INTFLAG.reg = TC_INTFLAG_MC0;
    sweep_tick();
}

// The chip has no EEPROM, so no zero outlives a power cut: this board needs the output switch.
uint32_t port_load_word(void) { return 0; }
void port_store_word(uint32_t) {}

static void start_adc(void) {
    analogReadResolution(BOARD.adc_bits);
    // This chooses the pin, and makes the first conversion, which must not be used.
    analogRead(VM_PIN);
    ADC0->CTRLA.bit.PRESCALER = ADC_CTRLA_PRESCALER_DIV16_Val;
    ADC0->CTRLA.bit.ENABLE = 1;
    while (ADC0->SYNCBUSY.reg) {}
    port_read_adc();
}

void setup() {
    pinMode(CONNECT_PIN, OUTPUT);
    digitalWrite(CONNECT_PIN, LOW);
    analogWriteResolution(BOARD.dac_bits);
    start_adc();
    GCLK->PCHCTRL[TC3_GCLK_ID].reg = GCLK_PCHCTRL_GEN_GCLK1 | GCLK_PCHCTRL_CHEN;
    // The core gives USB the first place, where it would delay samples.
    NVIC_SetPriority(USB_0_IRQn, 1);
    NVIC_SetPriority(USB_1_IRQn, 1);
    NVIC_SetPriority(USB_2_IRQn, 1);
    NVIC_SetPriority(USB_3_IRQn, 1);
    NVIC_SetPriority(TC3_IRQn, 0);
    device_start(BOARD);
    // A crash would leave the DAC at its last code. A reset opens the output switch.
    OSC32KCTRL->OSCULP32K.bit.EN1K = 1;
    WDT->CONFIG.bit.PER = RESET_AFTER_1024_MS;
    WDT->CTRLA.bit.ENABLE = 1;
}

void loop() {
    uint8_t bytes[USB_PACKET];
    // Until a PC has set the board up, this gives -1.
    const uint32_t received = USBDevice.recv(CDC_ENDPOINT_OUT, bytes, USB_PACKET);
    if (received <= USB_PACKET) device_receive(bytes, received);
    // Sending while the last packet waits would block, and then drop both.
    const bool is_waiting = USB->DEVICE.DeviceEndpoint[CDC_ENDPOINT_IN].EPSTATUS.bit.BK1RDY;
    if (USBDevice.configured() && !is_waiting) {
        // Only a short packet ends the PC's read, so none is full.
        const size_t count = device_transmit(bytes, USB_PACKET - 1);
        if (count > 0) USBDevice.send(CDC_ENDPOINT_IN, bytes, count);
    }
    if (!WDT->SYNCBUSY.reg) WDT->CLEAR.reg = WDT_CLEAR_CLEAR_KEY;
}
