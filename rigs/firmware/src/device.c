/* The board's side of the conversation, as docs/serial-protocol.md sets it out. */
#include "frame.h"
#include "sweep.h"

#define PROTOCOL_VERSION 1u
#define MAX_WATCHDOG_MS 2000u
#define SAMPLES_PER_FRAME 255u

enum { HELLO = 1, ZERO, BRANCH, DATA, START, PING };
enum { INFO = 0x81, ZEROED, SWITCH, SAMPLES, END };

static board_t board;
static frame_reader_t reader;
static frame_wire_t wire;
static size_t wire_sent;
static uint16_t next_in, next_out;
static struct {
    uint8_t type; /* 0 when none is owed */
    uint16_t request;
    bool accepted;
} reply;

/* The complement tells a stored code from erased memory or another program's data. */
static uint32_t sealed(uint16_t code) { return code | (uint32_t)(code ^ 0xFFFFu) << 16; }

void device_start(board_t this_board) {
    board = this_board;
    /* The output stays disconnected until a host confirms the zero. The stored one is for a
     * circuit that lacks the switch. With none stored, any code would be a guess. */
    const uint32_t word = port_load_word();
    if (word == sealed((uint16_t)word)) port_write_dac((uint16_t)word);
}

static window_t get_window(const uint8_t *at) { return (window_t){get_u16(at), get_u16(at + 2)}; }

static bool zero(const frame_t *frame) {
    if (frame->size != 14) return false;
    const uint8_t *at = frame->payload;
    config_t config = {get_u16(at), get_u16(at + 2), get_window(at + 4), get_window(at + 8), 0};
    const uint32_t watchdog_ms = get_u16(at + 12);
    if (config.period_us < board.min_period_us || watchdog_ms > MAX_WATCHDOG_MS) return false;
    if (!within(config.dac, config.zero_code) || config.dac.high >> board.dac_bits) return false;
    config.watchdog_ticks = watchdog_ms * 1000u / config.period_us;
    port_write_dac(config.zero_code);
    port_connect_output();
    if (port_load_word() != sealed(config.zero_code)) port_store_word(sealed(config.zero_code));
    sweep_prepare(config);
    return true;
}

/* HELLO and ZERO are obeyed in any state and with any number, so a host can always start over. */
static void start_over(const frame_t *frame) {
    sweep_abort(END_DONE);
    sweep.state = SWEEP_IDLE;
    reply.type = frame->type == HELLO ? INFO : ZEROED;
    reply.request = frame->sequence;
    reply.accepted = frame->type == ZERO && zero(frame);
}

static bool obey(const frame_t *frame) {
    const uint8_t *at = frame->payload;
    const size_t size = frame->size;
    switch (frame->type) {
    case BRANCH:
        return size == 12 && sweep_open_branch(get_u32(at), get_u32(at + 4), get_u32(at + 8));
    case DATA:
        if (size < 6 || size % 2) return false;
        return sweep_queue(get_u32(at), at + 6, (size - 6) / 2, get_u16(at + 4) != 0);
    case START:
        return size == 6 && sweep_start(get_u16(at), get_window(at + 2));
    case PING:
        return size == 0;
    default:
        return false;
    }
}

static void handle(const frame_t *frame) {
    if (frame->type == HELLO || frame->type == ZERO) {
        start_over(frame);
    } else if (sweep.state == SWEEP_LOADING || sweep.state == SWEEP_RUNNING) {
        if (frame->sequence != next_in) {
            sweep_abort(END_DAMAGED_FRAME);
        } else if (!obey(frame)) {
            sweep_abort(END_REFUSED_FRAME);
        }
    }
    next_in = (uint16_t)(frame->sequence + 1u);
    sweep.quiet_ticks = 0;
}

void device_receive(const uint8_t *bytes, size_t count) {
    for (size_t i = 0; i < count; i++) {
        frame_t frame;
        const frame_status_t status = frame_read(&reader, bytes[i], &frame);
        if (status == FRAME_GOOD) handle(&frame);
        if (status == FRAME_DAMAGED) sweep_abort(END_DAMAGED_FRAME);
    }
}

static uint8_t *put_reply(uint8_t *at) {
    at = put_u16(at, reply.request);
    if (reply.type == ZEROED) return put_u16(at, reply.accepted);
    at = put_u16(at, PROTOCOL_VERSION);
    at = put_u16(at, board.dac_bits);
    at = put_u16(at, board.adc_bits);
    at = put_u16(at, board.min_period_us);
    at = put_u16(at, LANES);
    return put_u32(at, LANE_SAMPLES);
}

static uint8_t *put_samples(uint8_t *at, uint32_t count) {
    const uint32_t first = sweep.reported;
    at = put_u32(at, first);
    for (uint32_t i = 0; i < count; i++) {
        const sample_t sample = sweep.record[(first + i) % RECORD_SAMPLES];
        at = put_u16(put_u16(at, sample.adc), sample.dac);
    }
    sweep.reported = first + count;
    return at;
}

/* A frame never crosses the end of a block, so a closed loop gets each block at once. */
static uint32_t samples_due(bool ended) {
    const uint32_t waiting = sweep.recorded - sweep.reported;
    if (waiting == 0) return 0;
    uint32_t count = sweep.block - sweep.reported % sweep.block;
    if (count > SAMPLES_PER_FRAME) count = SAMPLES_PER_FRAME;
    if (waiting >= count) return count;
    return ended ? waiting : 0;
}

/* Puts the next frame on the wire, if one is due. */
static bool compose(void) {
    static uint8_t payload[FRAME_MAX_PAYLOAD];
    /* Read in this order, no switch is reported after its samples, and nothing after the end. */
    const sweep_state_t state = sweep.state;
    const uint32_t samples = samples_due(state == SWEEP_ENDED);
    const bool switched = sweep.switches_reported < sweep.branch;
    uint8_t type, *at = payload;
    if (reply.type) {
        type = reply.type;
        at = put_reply(at);
        reply.type = 0;
    } else if (state == SWEEP_IDLE) {
        return false;
    } else if (switched) {
        type = SWITCH;
        at = put_u32(at, sweep.lanes[sweep.switches_reported % LANES].spike);
        sweep.switches_reported++;
    } else if (samples) {
        type = SAMPLES;
        at = put_samples(at, samples);
    } else if (state == SWEEP_ENDED) {
        type = END;
        at = put_u16(put_u32(at, sweep.recorded), (uint16_t)sweep.reason);
        port_stop_timer();
        sweep.state = SWEEP_IDLE;
    } else {
        return false;
    }
    frame_write(&wire, &(frame_t){type, next_out++, payload, (size_t)(at - payload)});
    wire_sent = 0;
    return true;
}

size_t device_transmit(uint8_t *bytes, size_t most) {
    size_t count = 0;
    while (count < most && (wire_sent < wire.size || compose())) {
        bytes[count++] = wire.bytes[wire_sent++];
    }
    return count;
}
