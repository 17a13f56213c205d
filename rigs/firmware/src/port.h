/* What the core needs from a board, and the four calls by which a board runs the core. */
#ifndef BIOIFACE_PORT_H
#define BIOIFACE_PORT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    uint8_t dac_bits;
    uint8_t adc_bits;
    uint16_t min_period_us;
} board_t;

/* A port defines these. The first two are also called from the timer's interrupt. */
uint16_t port_read_adc(void);
void port_write_dac(uint16_t code);
/* Closes the switch between the DAC and the amplifier, which must be open from power-up. */
void port_connect_output(void);
/* Calls sweep_tick() every period, from an interrupt that the main loop cannot pre-empt. */
void port_start_timer(uint16_t period_us);
void port_stop_timer(void);
/* One word that survives a power cut. */
uint32_t port_load_word(void);
void port_store_word(uint32_t value);

/* A port calls these: sweep_tick() from its timer, and the others from its main loop. */
void device_start(board_t board);
void device_receive(const uint8_t *bytes, size_t count);
/* Fills `bytes` with up to `most` bytes for the host, and returns their number. */
size_t device_transmit(uint8_t *bytes, size_t most);
void sweep_tick(void);

#ifdef __cplusplus
}
#endif

#endif
