/* Commands, table storage and playback. A command checks everything before it changes anything. */
#include "trtc.h"

#include <string.h>

#include "trtc_frame.h"

#define MAX_PATTERN_SIZE ((TRTC_MAX_LINES + 7) / 8)
#define MAX_COUNT (TRTC_TABLE_BYTES < 0xFFFF ? TRTC_TABLE_BYTES : 0xFFFF)
#define IDENTITY_SIZE (sizeof TRTC_IDENTITY - 1)

#if TRTC_MAX_PAYLOAD < 64 || TRTC_MAX_PAYLOAD < 4 + MAX_PATTERN_SIZE || TRTC_MAX_PAYLOAD > 0xFFFF
#error "TRTC_MAX_PAYLOAD must be 64 to 65535, and hold a pattern and 4 bytes more"
#endif
#if 2 * TRTC_MAX_SEQUENCE > TRTC_TABLE_BYTES || TRTC_MAX_SEQUENCE > 0xFFFF
#error "TRTC_MAX_SEQUENCE must be at most 65535, and at most half of TRTC_TABLE_BYTES"
#endif
/* C99 has no static assertion. */
typedef char identity_fits[IDENTITY_SIZE < 256 && 29 + IDENTITY_SIZE <= TRTC_MAX_PAYLOAD ? 1 : -1];

enum { VERSION = 1, REPLY_FLAG = 0x80 };
enum { BOOT, HELLO, CONFIGURE, STATUS, HOLD, SAFE, WRITE, COMMIT, READ, PLAY };
enum { MODE_OFF, MODE_SAFE, MODE_HOLD, MODE_PLAY };
typedef enum {
    OK,
    BAD_VERSION,
    NO_SESSION,
    OLD_SEQUENCE,
    UNKNOWN_COMMAND,
    NOT_CONFIGURED,
    BAD_LENGTH,
    OUT_OF_RANGE,
    STAGE_MISMATCH,
    NO_TABLE
} status_t;

typedef struct {
    uint8_t *bytes;
    size_t size;
    uint32_t crc;
} bank_t;

static uint8_t first_bank[TRTC_TABLE_BYTES], second_bank[TRTC_TABLE_BYTES];
static uint8_t safe_pattern[MAX_PATTERN_SIZE];
static uint16_t sequence[TRTC_MAX_SEQUENCE];

/* Only `table` is ever played, only `stage` is ever written, and COMMIT swaps the two. */
static bank_t table, stage;
static uint16_t table_frames, table_slots;
static uint32_t lines;
static size_t pattern_size;
static uint8_t mode;

static struct {
    bool open;
    uint16_t sequence;
    uint32_t crc;
    status_t status;
} session; /* and its last request */

/* While the timer runs, only trtc_tick changes this. It describes the pattern to be latched next. */
static struct {
    const uint8_t *frame, *pattern;
    uint16_t slot, period, periods, symbol, symbols;
    uint32_t slot_ticks;
} playback;

/* A reply overwrites its request, so a command reads all its fields before it writes any. */
static const uint8_t *const payload = trtc_frame + TRTC_REQUEST_HEADER;
static uint8_t *const reply = trtc_frame + TRTC_REPLY_HEADER;
static uint8_t *reply_end;

static void empty(bank_t *bank) {
    bank->size = 0;
    bank->crc = 0;
}

static void drop_tables(void) {
    empty(&table);
    empty(&stage);
    table_frames = table_slots = 0;
}

static void show(const uint8_t *pattern, uint8_t new_mode) {
    trtc_board_stop_timer();
    trtc_board_shift(pattern, pattern_size);
    trtc_board_latch(false);
    mode = new_mode;
}

static const uint8_t *frame_of_symbol(void) {
    return table.bytes + (size_t)sequence[playback.symbol] * table_slots * pattern_size;
}

/* The latch comes first, so that its timing does not depend on the work after it. */
void trtc_tick(void) {
    trtc_board_latch(playback.slot == 0);
    playback.pattern += pattern_size;
    if (++playback.slot == table_slots) {
        playback.slot = 0;
        if (++playback.period == playback.periods) {
            playback.period = 0;
            if (++playback.symbol == playback.symbols) {
                playback.symbol = 0;
            }
            playback.frame = frame_of_symbol();
        }
        playback.pattern = playback.frame;
    }
    trtc_board_shift(playback.pattern, pattern_size);
}

static status_t hello(void) {
    empty(&stage);
    uint8_t *to = trtc_put16(reply, TRTC_MAX_PAYLOAD);
    to = trtc_put32(to, 1);
    to = trtc_put32(to, TRTC_MAX_LINES);
    to = trtc_put32(to, TRTC_TABLE_BYTES);
    to = trtc_put16(to, MAX_COUNT);
    to = trtc_put16(to, MAX_COUNT);
    to = trtc_put16(to, TRTC_MAX_SEQUENCE);
    to = trtc_put32(to, TRTC_TICK_HZ);
    to = trtc_put32(to, TRTC_LONGEST_SLOT_TICKS);
    *to++ = IDENTITY_SIZE;
    memcpy(to, TRTC_IDENTITY, IDENTITY_SIZE);
    reply_end = to + IDENTITY_SIZE;
    return OK;
}

static status_t configure(size_t size) {
    if (size < 4) return BAD_LENGTH;
    uint32_t new_lines = trtc_get32(payload);
    if (new_lines == 0 || new_lines > TRTC_MAX_LINES) return OUT_OF_RANGE;
    size_t new_size = (size_t)((new_lines + 7) / 8);
    if (size != 4 + new_size) return BAD_LENGTH;

    if (new_lines != lines || memcmp(safe_pattern, payload + 4, new_size) != 0) {
        trtc_board_stop_timer();
        drop_tables();
        lines = new_lines;
        pattern_size = new_size;
        memcpy(safe_pattern, payload + 4, pattern_size);
        show(safe_pattern, MODE_SAFE);
        trtc_board_enable_outputs();
    }
    reply_end = trtc_put32(reply, trtc_board_shortest_slot(pattern_size));
    return OK;
}

static status_t report_status(size_t size) {
    if (size != 0) return BAD_LENGTH;
    reply[0] = mode;
    uint8_t *to = trtc_put16(reply + 1, table_frames);
    to = trtc_put16(to, table_slots);
    to = trtc_put32(to, table.crc);
    reply_end = trtc_put32(to, mode == MODE_PLAY ? playback.slot_ticks : 0);
    return OK;
}

static status_t hold(size_t size) {
    if (size != pattern_size) return BAD_LENGTH;
    show(payload, MODE_HOLD);
    return OK;
}

static status_t make_safe(size_t size) {
    if (size != 0) return BAD_LENGTH;
    show(safe_pattern, MODE_SAFE);
    return OK;
}

static status_t write_stage(size_t size) {
    if (size <= 4) return BAD_LENGTH;
    uint32_t offset = trtc_get32(payload);
    size_t count = size - 4;
    if (offset != 0 && offset != stage.size) return STAGE_MISMATCH;
    if (count > TRTC_TABLE_BYTES - offset) return OUT_OF_RANGE;

    if (offset == 0) {
        empty(&stage);
    }
    memcpy(stage.bytes + stage.size, payload + 4, count);
    stage.crc = trtc_crc32(stage.crc, payload + 4, count);
    stage.size += count;
    return OK;
}

static status_t commit(size_t size) {
    if (size != 8) return BAD_LENGTH;
    uint16_t frames = trtc_get16(payload), slots = trtc_get16(payload + 2);
    uint32_t patterns = (uint32_t)frames * slots;
    if (patterns == 0 || patterns > TRTC_TABLE_BYTES / pattern_size) return OUT_OF_RANGE;
    if (stage.size != patterns * pattern_size) return STAGE_MISMATCH;
    if (stage.crc != trtc_get32(payload + 4)) return STAGE_MISMATCH;

    if (mode == MODE_PLAY) {
        show(safe_pattern, MODE_SAFE);
    }
    uint8_t *spare = table.bytes;
    table = stage;
    table_frames = frames;
    table_slots = slots;
    stage.bytes = spare;
    empty(&stage);
    return OK;
}

static status_t read_table(size_t size) {
    if (size != 6) return BAD_LENGTH;
    uint32_t offset = trtc_get32(payload);
    uint16_t count = trtc_get16(payload + 4);
    if (table.size == 0) return NO_TABLE;
    if (count == 0 || count > TRTC_MAX_PAYLOAD) return OUT_OF_RANGE;
    if (offset > table.size || count > table.size - offset) return OUT_OF_RANGE;

    memcpy(reply, table.bytes + offset, count);
    reply_end = reply + count;
    return OK;
}

static status_t play(size_t size) {
    if (size != 12) return BAD_LENGTH;
    uint16_t symbols = trtc_get16(payload), periods = trtc_get16(payload + 2);
    uint32_t ticks = trtc_get32(payload + 4);
    if (table.size == 0) return NO_TABLE;
    if (symbols == 0 || symbols > TRTC_MAX_SEQUENCE || periods == 0) return OUT_OF_RANGE;
    if (ticks < trtc_board_shortest_slot(pattern_size)) return OUT_OF_RANGE;
    if (ticks > TRTC_LONGEST_SLOT_TICKS) return OUT_OF_RANGE;
    if (stage.size != 2 * (size_t)symbols) return STAGE_MISMATCH;
    if (stage.crc != trtc_get32(payload + 8)) return STAGE_MISMATCH;
    for (size_t symbol = 0; symbol < symbols; symbol++) {
        if (trtc_get16(stage.bytes + 2 * symbol) >= table_frames) return OUT_OF_RANGE;
    }

    trtc_board_stop_timer();
    for (size_t symbol = 0; symbol < symbols; symbol++) {
        sequence[symbol] = trtc_get16(stage.bytes + 2 * symbol);
    }
    empty(&stage);
    playback.slot = playback.period = playback.symbol = 0;
    playback.periods = periods;
    playback.symbols = symbols;
    playback.slot_ticks = ticks;
    playback.pattern = playback.frame = frame_of_symbol();
    mode = MODE_PLAY;
    trtc_board_shift(playback.pattern, pattern_size);
    trtc_board_start_timer(ticks);
    return OK;
}

static status_t act(uint8_t command, size_t size) {
    if (command < HELLO || command > PLAY) return UNKNOWN_COMMAND;
    if (mode == MODE_OFF && command > STATUS) return NOT_CONFIGURED;
    switch (command) {
        case HELLO: return hello();
        case CONFIGURE: return configure(size);
        case STATUS: return report_status(size);
        case HOLD: return hold(size);
        case SAFE: return make_safe(size);
        case WRITE: return write_stage(size);
        case COMMIT: return commit(size);
        case READ: return read_table(size);
        default: return play(size);
    }
}

static status_t act_once(size_t request_size) {
    uint8_t command = trtc_frame[1];
    uint16_t number = trtc_get16(trtc_frame + 2);
    uint32_t crc = trtc_get32(trtc_frame + request_size);
    if (trtc_frame[0] != VERSION) return BAD_VERSION;
    if (command != HELLO) {
        if (!session.open) return NO_SESSION;
        uint16_t ahead = (uint16_t)(number - session.sequence);
        if (ahead == 0 && crc == session.crc) {
            /* These three change nothing when repeated, so their replies need not be stored. */
            if (command != CONFIGURE && command != STATUS && command != READ) return session.status;
        } else if (ahead == 0 || ahead >= 0x8000u) {
            return OLD_SEQUENCE;
        }
    }
    session.open = true;
    session.sequence = number;
    session.crc = crc;
    session.status = act(command, request_size - TRTC_REQUEST_HEADER);
    return session.status;
}

static void send_reply(status_t status) {
    trtc_frame[0] = VERSION;
    trtc_frame[1] |= REPLY_FLAG;
    trtc_frame[4] = (uint8_t)status;
    trtc_frame_send((size_t)(reply_end - trtc_frame));
}

void trtc_receive(uint8_t byte) {
    size_t size = trtc_frame_take(byte);
    if (size && !(trtc_frame[1] & REPLY_FLAG)) {
        reply_end = reply;
        send_reply(act_once(size));
    }
}

void trtc_start(void) {
    table.bytes = first_bank;
    stage.bytes = second_bank;
    drop_tables();
    lines = 0;
    mode = MODE_OFF;
    session.open = false;
    trtc_frame_clear();

    trtc_frame[1] = BOOT;
    trtc_put16(trtc_frame + 2, 0);
    reply_end = reply;
    send_reply(OK);
}
