#include "frame.h"

enum { SLIP_END = 0xC0, SLIP_ESCAPE = 0xDB, SLIP_ESCAPED_END = 0xDC, SLIP_ESCAPED_ESCAPE = 0xDD };

/* The CRC-32 of zlib and Ethernet, continued from `crc`. */
static uint32_t crc32(uint32_t crc, const uint8_t *bytes, size_t count) {
    crc = ~crc;
    for (size_t i = 0; i < count; i++) {
        crc ^= bytes[i];
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1u ? 0xEDB88320u : 0u);
    }
    return ~crc;
}

static frame_status_t finish(frame_reader_t *reader, frame_t *frame) {
    const size_t size = reader->size;
    const bool damaged = reader->damaged || reader->escaped;
    reader->size = 0;
    reader->damaged = reader->escaped = false;
    if (size == 0 && !damaged) return FRAME_PENDING;
    if (damaged || size < FRAME_HEADER + FRAME_CRC) return FRAME_DAMAGED;
    const size_t checked = size - FRAME_CRC;
    if (crc32(0, reader->bytes, checked) != get_u32(reader->bytes + checked)) return FRAME_DAMAGED;
    frame->type = reader->bytes[0];
    frame->sequence = get_u16(reader->bytes + 1);
    frame->payload = reader->bytes + FRAME_HEADER;
    frame->size = checked - FRAME_HEADER;
    return FRAME_GOOD;
}

frame_status_t frame_read(frame_reader_t *reader, uint8_t byte, frame_t *frame) {
    if (byte == SLIP_END) return finish(reader, frame);
    if (reader->escaped) {
        reader->escaped = false;
        if (byte != SLIP_ESCAPED_END && byte != SLIP_ESCAPED_ESCAPE) reader->damaged = true;
        byte = byte == SLIP_ESCAPED_END ? SLIP_END : SLIP_ESCAPE;
    } else if (byte == SLIP_ESCAPE) {
        reader->escaped = true;
        return FRAME_PENDING;
    }
    if (reader->size < FRAME_MAX) {
        reader->bytes[reader->size++] = byte;
    } else {
        reader->damaged = true;
    }
    return FRAME_PENDING;
}

static void escape(frame_wire_t *wire, const uint8_t *bytes, size_t count) {
    for (size_t i = 0; i < count; i++) {
        uint8_t byte = bytes[i];
        if (byte == SLIP_END || byte == SLIP_ESCAPE) {
            wire->bytes[wire->size++] = SLIP_ESCAPE;
            byte = byte == SLIP_END ? SLIP_ESCAPED_END : SLIP_ESCAPED_ESCAPE;
        }
        wire->bytes[wire->size++] = byte;
    }
}

void frame_write(frame_wire_t *wire, const frame_t *frame) {
    uint8_t header[FRAME_HEADER] = {frame->type}, crc[FRAME_CRC];
    put_u16(header + 1, frame->sequence);
    put_u32(crc, crc32(crc32(0, header, FRAME_HEADER), frame->payload, frame->size));
    wire->size = 0;
    wire->bytes[wire->size++] = SLIP_END;
    escape(wire, header, FRAME_HEADER);
    escape(wire, frame->payload, frame->size);
    escape(wire, crc, FRAME_CRC);
    wire->bytes[wire->size++] = SLIP_END;
}
