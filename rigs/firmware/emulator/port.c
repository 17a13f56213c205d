/* The port to a PC, built as a shared library. The emulator is its timer and its converters. */
#include "../src/sweep.h"

uint16_t emulator_dac;
bool emulator_connected;
uint32_t emulator_stored_word = 0xFFFFFFFFu;
static uint16_t adc;
static bool timer_on;

uint16_t port_read_adc(void) { return adc; }
void port_write_dac(uint16_t code) { emulator_dac = code; }
void port_connect_output(void) { emulator_connected = true; }
void port_start_timer(uint16_t period_us) { timer_on = period_us > 0; }
void port_stop_timer(void) { timer_on = false; }
uint32_t port_load_word(void) { return emulator_stored_word; }
void port_store_word(uint32_t word) { emulator_stored_word = word; }

/* The converters of the Teensy port. */
void emulator_power_up(void) { device_start((board_t){12, 16, 20}); }

bool emulator_running(void) { return timer_on && sweep.state == SWEEP_RUNNING; }

static volatile lane_t *playing(void) { return &sweep.lanes[sweep.branch % LANES]; }

static uint32_t least(uint32_t a, uint32_t b) { return a < b ? a : b; }

/* The codes that come next unless Vm steps in, up to the end of the block. With none, the next
 * tick ends the sweep. */
uint32_t emulator_upcoming(uint16_t *codes, uint32_t most) {
    if (sweep.branch == sweep.branches_opened) return 0;
    volatile lane_t *lane = playing();
    most = least(most, sweep.block - sweep.recorded % sweep.block);
    most = least(most, lane->written - lane->played);
    most = least(most, sweep.config.watchdog_ticks - sweep.quiet_ticks);
    most = least(most, RECORD_SAMPLES - (sweep.recorded - sweep.reported));
    for (uint32_t i = 0; i < most; i++) {
        codes[i] = lane->codes[(lane->played + i) % LANE_SAMPLES];
        if (!within(sweep.config.dac, codes[i])) return i;
    }
    return most;
}

/* Whether the next tick would end the sweep only because the host is behind. */
bool emulator_starved(void) {
    if (sweep.branch == sweep.branches_opened) return true;
    if (playing()->played == playing()->written) return !playing()->complete;
    return sweep.quiet_ticks >= sweep.config.watchdog_ticks ||
           sweep.recorded - sweep.reported == RECORD_SAMPLES;
}

bool emulator_armed_within(uint32_t samples) {
    volatile lane_t *lane = playing();
    return lane->played < lane->armed_until && lane->played + samples > lane->armed_from;
}

/* Ticks once for each ADC code, or up to a switch or the end. Returns the number of ticks. */
uint32_t emulator_tick(const uint16_t *adc_codes, uint32_t count) {
    const uint32_t branch = sweep.branch;
    uint32_t ticks = 0;
    while (ticks < count && emulator_running() && sweep.branch == branch) {
        adc = adc_codes[ticks++];
        sweep_tick();
    }
    return ticks;
}

/* These two faults bring a buffer to its end, and leave the core to notice. */
void emulator_underflow(void) {
    playing()->written = playing()->played;
    playing()->complete = false;
    sweep_tick();
}

void emulator_overflow(void) {
    const uint32_t reported = sweep.reported;
    sweep.reported = sweep.recorded - RECORD_SAMPLES;
    sweep_tick();
    sweep.reported = reported;
}
