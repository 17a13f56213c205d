/* Plays and records a sweep, one sample for each tick of the timer.
 *
 * The interrupt and the main loop share `sweep` with no lock. All of it is volatile, so accesses
 * keep their order; a counter moves only after the samples that it covers are in place; and
 * while a sweep runs, each counter is advanced by one side only. This needs a single core that
 * stores 32 bits at once.
 */
#ifndef BIOIFACE_SWEEP_H
#define BIOIFACE_SWEEP_H

#include "port.h"

/* A board with less RAM can set smaller powers of two. The host adapts. */
#if defined(__SAMD51__) && !defined(LANE_SAMPLES)
/* The ItsyBitsy M4 has 192 kB, which the usual sizes would fill. */
#define LANE_SAMPLES 8192u
#endif
#ifndef LANE_SAMPLES
#define LANE_SAMPLES 16384u
#endif
#ifndef RECORD_SAMPLES
#define RECORD_SAMPLES 16384u
#endif
/* Branch b queues in lane b % LANES, so the next branches wait on board while one plays. */
#define LANES 4u

typedef enum { SWEEP_IDLE, SWEEP_LOADING, SWEEP_RUNNING, SWEEP_ENDED } sweep_state_t;

typedef enum {
    END_DONE,
    END_UNDERFLOW,
    END_OVERFLOW,
    END_WATCHDOG,
    END_CURRENT_LIMIT,
    END_VM_LIMIT,
    END_DAMAGED_FRAME,
    END_REFUSED_FRAME
} end_reason_t;

/* Codes from low to high, both included. A window serves an inverting circuit too. */
typedef struct {
    uint16_t low, high;
} window_t;

typedef struct {
    uint16_t period_us, zero_code;
    window_t dac, adc;
    uint32_t watchdog_ticks;
} config_t;

typedef struct {
    uint32_t armed_from, armed_until;
    uint32_t written; /* main loop */
    bool complete;    /* main loop */
    uint32_t played;  /* interrupt */
    uint32_t spike;   /* interrupt: the sweep's sample that ended this branch */
    uint16_t codes[LANE_SAMPLES];
} lane_t;

typedef struct {
    uint16_t adc, dac;
} sample_t;

typedef struct {
    sweep_state_t state;
    end_reason_t reason;
    config_t config;
    window_t spike;
    uint16_t block;
    bool was_over;
    uint32_t quiet_ticks;       /* counted by the interrupt, cleared by the main loop */
    uint32_t branches_opened;   /* main loop */
    uint32_t branch;            /* interrupt */
    uint32_t switches_reported; /* main loop */
    uint32_t recorded;          /* interrupt */
    uint32_t reported;          /* main loop */
    lane_t lanes[LANES];
    sample_t record[RECORD_SAMPLES];
} sweep_t;

extern volatile sweep_t sweep;

static inline bool within(window_t window, uint16_t code) {
    return window.low <= code && code <= window.high;
}

/* For the main loop. Those that return a bool refuse a request that is out of turn. */
void sweep_prepare(config_t config);
bool sweep_open_branch(uint32_t branch, uint32_t armed_from, uint32_t armed_until);
bool sweep_queue(uint32_t branch, const uint8_t *codes, size_t count, bool last);
bool sweep_start(uint16_t block, window_t spike);
void sweep_abort(end_reason_t reason);

#endif
