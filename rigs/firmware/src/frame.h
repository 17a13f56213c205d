/* Frames on the wire: SLIP around a type, a sequence number, a payload and a CRC-32. */
#ifndef BIOIFACE_FRAME_H
#define BIOIFACE_FRAME_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define FRAME_HEADER 3u
#define FRAME_CRC 4u
#define FRAME_MAX_PAYLOAD 1024u
#define FRAME_MAX (FRAME_HEADER + FRAME_MAX_PAYLOAD + FRAME_CRC)

typedef struct {
    uint8_t type;
    uint16_t sequence;
    const uint8_t *payload;
    size_t size;
} frame_t;

typedef struct {
    size_t size;
    bool escaped;
    bool damaged;
    uint8_t bytes[FRAME_MAX];
} frame_reader_t;

typedef struct {
    size_t size;
    uint8_t bytes[2u * FRAME_MAX + 2u];
} frame_wire_t;

typedef enum { FRAME_PENDING, FRAME_GOOD, FRAME_DAMAGED } frame_status_t;

/* After FRAME_GOOD, `frame` points into the reader until its next byte. */
frame_status_t frame_read(frame_reader_t *reader, uint8_t byte, frame_t *frame);
void frame_write(frame_wire_t *wire, const frame_t *frame);

static inline uint16_t get_u16(const uint8_t *at) { return (uint16_t)(at[0] | at[1] << 8); }

static inline uint32_t get_u32(const uint8_t *at) {
    return (uint32_t)get_u16(at) | (uint32_t)get_u16(at + 2) << 16;
}

static inline uint8_t *put_u16(uint8_t *at, uint16_t value) {
    at[0] = (uint8_t)value;
    at[1] = (uint8_t)(value >> 8);
    return at + 2;
}

static inline uint8_t *put_u32(uint8_t *at, uint32_t value) {
    return put_u16(put_u16(at, (uint16_t)value), (uint16_t)(value >> 16));
}

#endif
