/* The names that itsybitsy_m4.h uses, as github.com/adafruit/ArduinoCore-samd and its Adafruit
 * libraries use them. They let a compiler check the port. They prove nothing about a board. */
#include <stddef.h>
#include <stdint.h>

enum { LOW, HIGH, OUTPUT = 1, A0 = 14, A3 = 17, CDC_ENDPOINT_OUT = 2, CDC_ENDPOINT_IN };
enum IRQn_Type { USB_0_IRQn, USB_1_IRQn, USB_2_IRQn, USB_3_IRQn, TC3_IRQn };
enum { TC3_GCLK_ID, ADC_CTRLA_PRESCALER_DIV16_Val };
extern const uint16_t ADC_INTFLAG_RESRDY, WDT_CLEAR_CLEAR_KEY, TC_INTENSET_MC0, TC_INTFLAG_MC0;
extern const uint16_t TC_CTRLA_SWRST, TC_CTRLA_MODE_COUNT16, TC_CTRLA_PRESCALER_DIV16;
extern const uint16_t TC_WAVE_WAVEGEN_MFRQ, GCLK_PCHCTRL_GEN_GCLK1, GCLK_PCHCTRL_CHEN;

extern "C" {
void pinMode(uint32_t pin, uint32_t mode);
void digitalWrite(uint32_t pin, uint32_t value);
uint32_t analogRead(uint32_t pin);
void analogWrite(uint32_t pin, uint32_t value);
void analogReadResolution(int bits);
void analogWriteResolution(int bits);
void NVIC_SetPriority(IRQn_Type line, uint32_t priority);
void NVIC_EnableIRQ(IRQn_Type line);
void NVIC_DisableIRQ(IRQn_Type line);
void NVIC_ClearPendingIRQ(IRQn_Type line);
}

extern struct USBDeviceClass {
    bool configured();
    uint32_t recv(uint32_t endpoint, void *data, uint32_t length);
    uint32_t send(uint32_t endpoint, const void *data, uint32_t length);
} USBDevice;

struct Register {
    volatile uint16_t reg;
    volatile struct {
        uint8_t START, RESRDY, PRESCALER, ENABLE, DATA0, EN1K, PER, BK1RDY;
    } bit;
};
extern struct Adc { Register CTRLA, INTFLAG, SWTRIG, RESULT, SYNCBUSY; } *ADC0;
extern struct Dac { Register SYNCBUSY, DATA[2]; } *DAC;
extern struct Tc { struct { Register CTRLA, WAVE, CC[2], SYNCBUSY, INTENSET, INTFLAG; } COUNT16; } *TC3;
extern struct Gclk { Register PCHCTRL[48]; } *GCLK;
extern struct Osc32kctrl { Register OSCULP32K; } *OSC32KCTRL;
extern struct Wdt { Register CONFIG, CTRLA, SYNCBUSY, CLEAR; } *WDT;
extern struct Usb { struct { struct { Register EPSTATUS; } DeviceEndpoint[8]; } DEVICE; } *USB;
