/* Seeded fuzzing of the firmware's core: firmware_fuzz SEED ROUNDS [interrupts]
 *
 * A host that is mostly sane mixes in wild frames, damage and noise. With a third argument, ticks
 * come from a signal, and cut into the main loop anywhere, as the timer's interrupt does.
 * Prints how many sweeps ended for each reason, and then the switches and samples checked.
 */
#define _DEFAULT_SOURCE
#include <assert.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>

#include "frame.h"
#include "sweep.h"

enum { ZERO_CODE = 2000, BRANCHES = 64 };
static uint64_t host_seed, adc_seed;
static volatile uint16_t dac;
static volatile bool connected, timer_on, setting_up, alarm_set;
static uint32_t stored;
static uint16_t sequence, heard_sequence;
static uint32_t opened, written[BRANCHES], heard, switches, starts[BRANCHES + 1];
static bool wild; /* the queues may hold codes that are not the pattern's */
static unsigned long ends[8], switches_checked, samples_checked;

static uint32_t draw(uint64_t *seed, uint32_t below) {
    *seed = *seed * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(*seed >> 33) % below;
}
static uint32_t below(uint32_t limit) { return draw(&host_seed, limit); }

uint16_t port_read_adc(void) {
    if (draw(&adc_seed, 3000) == 0) return 65535;
    return draw(&adc_seed, 20) ? 1000 : 50000;
}
void port_write_dac(uint16_t code) {
    assert(code < 4096);
    assert(setting_up || within(sweep.config.dac, code));
    dac = code;
}
void port_connect_output(void) { connected = true; }
void port_start_timer(uint16_t period_us) { assert(period_us >= 20), timer_on = true; }
void port_stop_timer(void) { timer_on = false; }
uint32_t port_load_word(void) { return stored; }
void port_store_word(uint32_t word) { stored = word; }

static void tick(int unused) {
    (void)unused;
    for (uint32_t count = draw(&adc_seed, 20); count && timer_on; count--) sweep_tick();
    alarm_set = false;
}

static uint16_t pattern(uint32_t branch, uint32_t at) {
    return (uint16_t)(1000 + (branch * 331 + at * 7) % 1999);
}

static void check(const frame_t *frame) {
    const uint8_t *at = frame->payload;
    assert(frame->sequence == heard_sequence++);
    if (frame->type == 0x82) heard = switches = 0;
    if (frame->type == 0x83) {
        assert(get_u32(at) >= heard);
        if (switches < BRANCHES) starts[++switches] = get_u32(at) + 1;
        switches_checked++;
    }
    if (frame->type == 0x84) {
        assert(get_u32(at) == heard && frame->size > 4);
        for (size_t i = 4; i < frame->size; i += 4, heard++) {
            uint32_t branch = switches;
            while (heard < starts[branch]) branch--;
            const uint16_t expected =
                get_u16(at + i) == 65535 ? ZERO_CODE : pattern(branch, heard - starts[branch]);
            assert(wild || get_u16(at + i + 2) == expected);
            samples_checked += !wild;
        }
    }
    if (frame->type == 0x85) {
        assert(get_u32(at) == heard && get_u16(at + 4) < 8);
        ends[get_u16(at + 4)]++;
    }
}

static size_t listen(size_t most) {
    static frame_reader_t reader;
    uint8_t bytes[4096];
    const size_t count = device_transmit(bytes, most);
    for (size_t i = 0; i < count; i++) {
        frame_t frame;
        const frame_status_t status = frame_read(&reader, bytes[i], &frame);
        assert(status != FRAME_DAMAGED);
        if (status == FRAME_GOOD) check(&frame);
    }
    return count;
}

static void send(uint8_t type, const uint8_t *payload, const uint8_t *end) {
    static frame_wire_t wire;
    frame_write(&wire, &(frame_t){type, sequence++, payload, (size_t)(end - payload)});
    if (below(300) == 0) wire.bytes[below((uint32_t)wire.size)] = (uint8_t)below(256);
    if (below(600) == 0) wire.size = below((uint32_t)wire.size);
    setting_up = type == 2;
    device_receive(wire.bytes, wire.size);
    setting_up = false;
}

static void feed(uint32_t branch) {
    uint8_t payload[FRAME_MAX_PAYLOAD], *at = put_u16(put_u32(payload, branch), below(25) == 0);
    const uint32_t room = LANE_SAMPLES - (written[branch] - sweep.lanes[branch % LANES].played);
    uint32_t count = below(room % (LANE_SAMPLES + 1) + 1) + (below(200) == 0);
    while (count--) at = put_u16(at, pattern(branch, written[branch]++));
    send(4, payload, at);
}

static void open_branch(void) {
    uint8_t payload[12];
    if (opened == BRANCHES) return;
    written[opened] = 0;
    send(3, payload, put_u32(put_u32(put_u32(payload, opened), below(60)), below(150)));
    feed(opened++);
}

static void begin(void) {
    const uint16_t high = below(20) ? 3000 : 2900, watchdog_ms = (uint16_t)(1 + below(20));
    const uint16_t setup[] = {50, ZERO_CODE, 1000, high, 1, 65534, watchdog_ms};
    uint8_t payload[14], *at = payload;
    while (listen(4096)) continue;
    for (size_t i = 0; i < 7; i++) at = put_u16(at, setup[i]);
    /* Until the board has taken it, the last sweep's pattern still applies. */
    do send(2, payload, at);
    while (sweep.state != SWEEP_LOADING || sweep.branches_opened || sweep.config.dac.high != high ||
           sweep.config.zero_code != ZERO_CODE);
    wild = false;
    opened = 0;
    for (uint32_t count = below(LANES + 1); count; count--) open_branch();
    send(5, payload, put_u16(put_u16(put_u16(payload, (uint16_t)(1 + below(40))), 40000), 65535));
}

static void send_wild(void) {
    static const uint8_t sizes[] = {0, 0, 14, 12, 8, 6, 0, 1};
    static const uint8_t edges[] = {0, 0, 0, 0, 1, 2, 0x0F, 0xC0, 0xDB, 0xDC, 0xDD, 0xFF};
    uint8_t bytes[3 * FRAME_MAX];
    const uint8_t type = (uint8_t)below(8);
    for (size_t i = 0; i < sizeof bytes; i++) {
        bytes[i] = below(4) ? edges[below(sizeof edges)] : (uint8_t)below(256);
    }
    wild = true;
    if (below(2)) {
        send(type, bytes, bytes + (below(4) ? sizes[type] : below(FRAME_MAX_PAYLOAD + 1)));
        return;
    }
    if (below(2)) memset(bytes, bytes[0], sizeof bytes);
    setting_up = true; /* the noise may complete a frame that lost its last byte */
    device_receive(bytes, below(sizeof bytes));
    setting_up = false;
}

int main(int argc, char **argv) {
    const bool interrupts = argc > 3;
    host_seed = strtoull(argv[1], NULL, 10);
    adc_seed = ~host_seed;
    device_start((board_t){12, 16, 20});
    signal(SIGALRM, tick);
    for (unsigned long round = strtoul(argv[2], NULL, 10); round; round--) {
        /* One at a time, so that a PC that is slow to deliver signals still gets through. */
        if (interrupts && !alarm_set) {
            alarm_set = true;
            setitimer(ITIMER_REAL, &(struct itimerval){{0, 0}, {0, 5 + below(30)}}, NULL);
        }
        const uint32_t choice = below(200), playing = sweep.branch;
        if (sweep.state != SWEEP_RUNNING && choice < 60) {
            begin();
        } else if (choice == 60) {
            send_wild();
        } else if (choice < 90 && playing < opened) {
            const uint32_t branch = below(2) ? playing : playing + below(opened - playing);
            if (!sweep.lanes[branch % LANES].complete) feed(branch);
        } else if (choice < 100 && opened - sweep.switches_reported < LANES) {
            open_branch();
        } else if (choice < 150) {
            listen(below(200));
        } else if (!interrupts) {
            tick(0);
        }
        assert(sweep.state == SWEEP_RUNNING || !connected || dac == sweep.config.zero_code);
    }
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 0}, {0, 0}}, NULL);
    for (size_t i = 0; i < 8; i++) printf("%lu ", ends[i]);
    printf("%lu %lu\n", switches_checked, samples_checked);
    return 0;
}
