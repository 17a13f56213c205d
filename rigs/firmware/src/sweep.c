#include "sweep.h"

#include "frame.h"

volatile sweep_t sweep;

static void end(end_reason_t reason) {
    port_write_dac(sweep.config.zero_code);
    sweep.reason = reason;
    sweep.state = SWEEP_ENDED;
}

static void record(uint16_t adc, uint16_t dac) {
    volatile sample_t *sample = &sweep.record[sweep.recorded % RECORD_SAMPLES];
    sample->adc = adc;
    sample->dac = dac;
    sweep.recorded++;
}

static void play(volatile lane_t *lane, uint16_t code) {
    /* Vm comes first, so that sample k cannot show the effect of code k. */
    const uint16_t adc = port_read_adc();
    if (!within(sweep.config.adc, adc)) {
        end(END_VM_LIMIT);
        record(adc, sweep.config.zero_code);
        return;
    }
    port_write_dac(code);
    const bool over = within(sweep.spike, adc);
    const bool armed = lane->armed_from <= lane->played && lane->played < lane->armed_until;
    if (armed && over && !sweep.was_over) {
        lane->spike = sweep.recorded;
        sweep.branch++;
    }
    sweep.was_over = over;
    lane->played++;
    record(adc, code);
}

void sweep_tick(void) {
    if (sweep.state != SWEEP_RUNNING) return;
    volatile lane_t *lane = &sweep.lanes[sweep.branch % LANES];
    const uint16_t code = lane->codes[lane->played % LANE_SAMPLES];
    if (sweep.branch == sweep.branches_opened) {
        end(END_UNDERFLOW);
    } else if (lane->played == lane->written) {
        end(lane->complete ? END_DONE : END_UNDERFLOW);
    } else if (sweep.quiet_ticks++ >= sweep.config.watchdog_ticks) {
        /* Counted here, it also fires when the main loop hangs. */
        end(END_WATCHDOG);
    } else if (sweep.recorded - sweep.reported == RECORD_SAMPLES) {
        end(END_OVERFLOW);
    } else if (!within(sweep.config.dac, code)) {
        end(END_CURRENT_LIMIT);
    } else {
        play(lane, code);
    }
}

void sweep_abort(end_reason_t reason) {
    port_stop_timer();
    if (sweep.state == SWEEP_LOADING || sweep.state == SWEEP_RUNNING) end(reason);
}

void sweep_prepare(config_t config) {
    sweep.config = config;
    sweep.branches_opened = 0;
    sweep.branch = 0;
    sweep.switches_reported = 0;
    sweep.recorded = 0;
    sweep.reported = 0;
    sweep.state = SWEEP_LOADING;
}

bool sweep_open_branch(uint32_t branch, uint32_t armed_from, uint32_t armed_until) {
    if (branch != sweep.branches_opened || branch - sweep.switches_reported >= LANES) return false;
    volatile lane_t *lane = &sweep.lanes[branch % LANES];
    lane->armed_from = armed_from;
    lane->armed_until = armed_until;
    lane->written = 0;
    lane->played = 0;
    lane->complete = false;
    sweep.branches_opened++;
    return true;
}

bool sweep_queue(uint32_t branch, const uint8_t *codes, size_t count, bool last) {
    if (branch >= sweep.branches_opened) return false;
    /* The host cannot know yet that a spike has just ended this branch. */
    if (branch < sweep.branch) return true;
    volatile lane_t *lane = &sweep.lanes[branch % LANES];
    const uint32_t written = lane->written;
    if (lane->complete || count > LANE_SAMPLES - (written - lane->played)) return false;
    for (size_t i = 0; i < count; i++) {
        lane->codes[(written + i) % LANE_SAMPLES] = get_u16(codes + 2 * i);
    }
    lane->written = written + (uint32_t)count;
    lane->complete = last;
    return true;
}

bool sweep_start(uint16_t block, window_t spike) {
    if (sweep.state != SWEEP_LOADING || block == 0) return false;
    sweep.block = block;
    sweep.spike = spike;
    sweep.was_over = true;
    sweep.quiet_ticks = 0;
    sweep.state = SWEEP_RUNNING;
    port_start_timer(sweep.config.period_us);
    return true;
}
